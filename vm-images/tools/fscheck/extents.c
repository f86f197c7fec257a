// SPDX-License-Identifier: GPL-2.0
/* Operations that change a file's blocks, and bypass its page cache. */
#include "fscheck.h"

#include <linux/falloc.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

/* Linux 6.10's interface, which is in no header that a host is sure to have. */
struct exchange_request {
	int32_t file1_fd;
	uint32_t pad;
	uint64_t file1_offset, file2_offset, length, flags;
};

#define XFS_IOC_EXCHANGE_RANGE		_IOW('X', 129, struct exchange_request)
#define XFS_EXCHANGE_RANGE_TO_EOF	1

void op_truncate(const struct op *op)
{
	must(ftruncate(buffered_fd(op->main.file), op->main.new_size), "ftruncate");
}

void op_fallocate(const struct op *op)
{
	const struct side *side = &op->main;
	unsigned char *range = model_at(side->file, side->offset);
	off_t rest = side->size - side->offset;
	int mode = type_of(op)->mode;

	must(fallocate(buffered_fd(side->file), mode, side->offset, op->length), "fallocate");
	if (mode & FALLOC_FL_COLLAPSE_RANGE)
		memmove(range, range + op->length, rest - op->length);
	if (mode & FALLOC_FL_INSERT_RANGE)
		memmove(range + op->length, range, rest);
	if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE | FALLOC_FL_INSERT_RANGE))
		memset(range, 0, op->length);
}

void op_clone(const struct op *op)
{
	struct file_clone_range request = {
		.src_fd = buffered_fd(op->other.file),
		.src_offset = op->other.offset,
		.src_length = op->length,
		.dest_offset = op->main.offset,
	};

	must(ioctl(buffered_fd(op->main.file), FICLONERANGE, &request), "FICLONERANGE");
	model_write(op, model_at(op->other.file, op->other.offset));
}

/* The kernel compares the ranges through the page cache, so its verdict is a read too. */
void op_dedupe(const struct op *op)
{
	struct file_dedupe_range *request = (struct file_dedupe_range *)buffer;
	struct file_dedupe_range_info *target = request->info;
	bool alike = !memcmp(model_at(op->main.file, op->main.offset),
			     model_at(op->other.file, op->other.offset), op->length);

	*request = (struct file_dedupe_range){ op->other.offset, op->length, .dest_count = 1 };
	*target = (struct file_dedupe_range_info){ buffered_fd(op->main.file), op->main.offset };
	must(ioctl(buffered_fd(op->other.file), FIDEDUPERANGE, request), "FIDEDUPERANGE");
	errno = -target->status;
	if (alike != (must(target->status, "FIDEDUPERANGE") == FILE_DEDUPE_RANGE_SAME)) {
		FILE *out = begin_mismatch(op->main.file, op->main.offset);

		fprintf(out, "the kernel wrongly finds the ranges %s\n",
			alike ? "different" : "alike");
		end_failure(out);
	}
}

void op_exchange(const struct op *op)
{
	bool whole = type_of(op)->shape == SWAPPED;
	struct exchange_request request = {
		.file1_fd = buffered_fd(op->other.file),
		.file1_offset = op->other.offset,
		.file2_offset = op->main.offset,
		.length = whole ? 0 : op->length,
		.flags = whole ? XFS_EXCHANGE_RANGE_TO_EOF : 0,
	};

	must(ioctl(buffered_fd(op->main.file), XFS_IOC_EXCHANGE_RANGE, &request),
	     "XFS_IOC_EXCHANGE_RANGE");
	model_swap(op);
}
