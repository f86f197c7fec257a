// SPDX-License-Identifier: GPL-2.0
/* The table of operations. */
#include "fscheck.h"

#include <linux/falloc.h>

#define FALLOCATE(label, how_often, where, unit, flags)			\
	{ label, op_fallocate, how_often, where, WRITES, UNUSED, unit,	\
	  .mode = (flags), .optional = true }

/* Name, function, weight, shape, access, access to the other file, alignment. */
const struct op_type op_types[KINDS] = {
	[READ] = { "read", op_read, 32, ANYWHERE, READS },
	[READ_NOWAIT] = { "read_nowait", op_read_nowait, 3, ANYWHERE, READS, .optional = true },
	[DIRECT_READ] = { "direct_read", op_direct_read, 3, ANYWHERE, READS, UNUSED, SECTORS,
			  .optional = true, .uncached = true },
	[AIO_READ] = { "aio_read", op_aio_read, 2, ANYWHERE, READS, UNUSED, BLOCKS,
		       .optional = true, .uncached = true },
	[URING_READ] = { "uring_read", op_uring_read, 4, ANYWHERE, READS, .optional = true },
	[SPLICE_READ] = { "splice_read", op_splice_read, 4, ANYWHERE, READS },
	[MMAP_READ] = { "mmap_read", op_mmap_read, 5, INSIDE, READS, .mode = FRESH },
	[MMAP_READ_RANDOM] = { "mmap_read_random", op_mmap_read, 2, INSIDE, READS,
			       .mode = FRESH_RANDOM },
	[MMAP_READ_KEPT] = { "mmap_read_kept", op_mmap_read, 3, INSIDE, READS, .mode = KEPT },

	[WRITE] = { "write", op_write, 14, EXTENDING, WRITES },
	[DIRECT_WRITE] = { "direct_write", op_direct_write, 9, EXTENDING, WRITES_DIRECT, UNUSED,
			   SECTORS, .optional = true },
	[AIO_WRITE] = { "aio_write", op_aio_write, 5, EXTENDING, WRITES_DIRECT, UNUSED, BLOCKS,
			.optional = true },
	[SPLICE_WRITE] = { "splice_write", op_splice_write, 2, EXTENDING, WRITES },
	[MMAP_WRITE] = { "mmap_write", op_mmap_write, 4, INSIDE, WRITES, .mode = FRESH },
	[MMAP_WRITE_RANDOM] = { "mmap_write_random", op_mmap_write, 2, INSIDE, WRITES,
				.mode = FRESH_RANDOM },
	[MMAP_WRITE_KEPT] = { "mmap_write_kept", op_mmap_write, 3, INSIDE, WRITES, .mode = KEPT },

	[SENDFILE] = { "sendfile", op_sendfile, 2, EXTENDING, WRITES, READS },
	[COPY_FILE_RANGE] = { "copy_file_range", op_copy_file_range, 3, EXTENDING, WRITES, READS,
			      .optional = true },
	[CLONE] = { "clone", op_clone, 4, EXTENDING, WRITES, READS, BLOCKS, .optional = true },
	[DEDUPE] = { "dedupe", op_dedupe, 2, INSIDE, WRITES, READS, BLOCKS, .optional = true },
	[EXCHANGE_RANGE] = { "exchange_range", op_exchange, 3, INSIDE, WRITES, WRITES, BLOCKS,
			     .optional = true },
	[EXCHANGE_FILES] = { "exchange_files", op_exchange, 1, SWAPPED, WRITES, WRITES,
			     .optional = true },

	[TRUNCATE] = { "truncate", op_truncate, 6, RESIZING, WRITES },
	[ALLOCATE] = FALLOCATE("allocate", 2, EXTENDING, BYTES, 0),
	[ALLOCATE_KEEP_SIZE] = FALLOCATE("allocate_keep_size", 1, ANYWHERE, BYTES,
					 FALLOC_FL_KEEP_SIZE),
	[PUNCH] = FALLOCATE("punch", 7, ANYWHERE, BYTES,
			    FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE),
	[ZERO] = FALLOCATE("zero", 3, EXTENDING, BYTES, FALLOC_FL_ZERO_RANGE),
	[ZERO_KEEP_SIZE] = FALLOCATE("zero_keep_size", 2, ANYWHERE, BYTES,
				     FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE),
	[COLLAPSE] = FALLOCATE("collapse", 2, REMOVED, BLOCKS, FALLOC_FL_COLLAPSE_RANGE),
	[INSERT] = FALLOCATE("insert", 2, INSERTED, BLOCKS, FALLOC_FL_INSERT_RANGE),
	[UNSHARE] = FALLOCATE("unshare", 2, INSIDE, BYTES, FALLOC_FL_UNSHARE_RANGE),

	[RENAME] = { "rename", op_rename, 1, SWAPPED, RENAMES, RENAMES },
	[RENAME_OVER] = { "rename_over", op_rename_over, 1, REPLACED, RENAMES, RENAMES },
	[RECREATE] = { "recreate", op_recreate, 2, RENEWED, RENAMES },
	[REMOUNT] = { "remount", op_remount, 1, WHOLE, UNUSED },

	[FSYNC] = { "fsync", op_fsync, 3, WHOLE, HINTS },
	[READAHEAD] = { "readahead", op_fadvise, 8, ANYWHERE, HINTS, .mode = POSIX_FADV_WILLNEED },
	[DONTNEED] = { "dontneed", op_fadvise, 1, ANYWHERE, HINTS, .mode = POSIX_FADV_DONTNEED },
	[PAGEOUT] = { "pageout", op_pageout, 4, ANYWHERE, HINTS, .optional = true },
	[PAGEOUT_FILE] = { "pageout_file", op_pageout, 2, WHOLE, HINTS, .optional = true },
	[RECLAIM] = { "reclaim", op_reclaim, 4, ANYWHERE, HINTS },
};

enum availability availability[KINDS];

/* Fill in the new sizes, except where the planner is free to choose them. */
void derive_sizes(struct op *op)
{
	struct side *main = &op->main, *other = &op->other;

	other->new_size = other->size;
	switch (type_of(op)->shape) {
	case RESIZING:
	case RENEWED:
		break;
	case EXTENDING:
		main->new_size = MAX(main->size, main->offset + op->length);
		break;
	case REMOVED:
		main->new_size = main->size - op->length;
		break;
	case INSERTED:
		main->new_size = main->size + op->length;
		break;
	case SWAPPED:
		main->new_size = other->size;
		other->new_size = main->size;
		break;
	case REPLACED:
		main->new_size = other->size;
		other->new_size = 0;
		break;
	default:
		main->new_size = main->size;
	}
}

static void print_side(FILE *out, const struct op *op, const struct side *side)
{
	fprintf(out, " file %d", side->file);
	if (type_of(op)->shape < WHOLE)
		fprintf(out, " [%#jx, %#jx)", side->offset, side->offset + op->length);
	fprintf(out, " size %#jx", side->size);
	if (side->new_size != side->size)
		fprintf(out, " -> %#jx", side->new_size);
}

void print_op(FILE *out, const struct op *op)
{
	const struct op_type *type = type_of(op);

	fprintf(out, "%ju %s", op->number, type->name);
	if (type->access != UNUSED)
		print_side(out, op, &op->main);
	if (type->other_access != UNUSED) {
		fputs(type->other_access == READS ? ", from" : ", with", out);
		print_side(out, op, &op->other);
	}
	if (options.processes > 1)
		fprintf(out, " (process %d)", op->process);
	fputc('\n', out);
}
