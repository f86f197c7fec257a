// SPDX-License-Identifier: GPL-2.0
/* Synchronous reads, writes and copies. */
#include "fscheck.h"

#include <sys/sendfile.h>
#include <sys/uio.h>

/* What an empty pipe is sure to take, even if the user has too many pipes. */
#define PIPE_ROOM	(2 * PAGE)

static void read_from(int fd, const struct op *op)
{
	compare_read(op, must(pread(fd, blank_buffer(op), op->length, op->main.offset), "pread"));
}

static void write_to(int fd, const struct op *op)
{
	void *data = stamp_data(op);

	must_move(pwrite(fd, data, op->length, op->main.offset), op->length, "pwrite");
	model_write(op, data);
}

/* The advice lasts, and changes the size of later reads' folios and windows. */
void op_read(const struct op *op)
{
	static const int advice[] = {
		POSIX_FADV_NORMAL, POSIX_FADV_NORMAL, POSIX_FADV_SEQUENTIAL, POSIX_FADV_RANDOM
	};
	int fd = buffered_fd(op->main.file);

	if (op->dice % 8 == 0)
		advise(fd, 0, 0, advice[op->dice / 8 % ARRAY_SIZE(advice)]);
	read_from(fd, op);
}

/* Take what comes without waiting, which starts readahead, and then wait for the rest. */
void op_read_nowait(const struct op *op)
{
	struct iovec vector = { blank_buffer(op), op->length };
	int fd = buffered_fd(op->main.file);
	off_t got = preadv2(fd, &vector, 1, op->main.offset, RWF_NOWAIT);

	got = got < 0 && errno == EAGAIN ? 0 : must(got, "preadv2");
	got += must(pread(fd, buffer + got, op->length - got, op->main.offset + got), "pread");
	compare_read(op, got);
}

void op_direct_read(const struct op *op)
{
	read_from(direct_fd(op->main.file), op);
}

void op_write(const struct op *op)
{
	write_to(buffered_fd(op->main.file), op);
}

void op_direct_write(const struct op *op)
{
	write_to(direct_fd(op->main.file), op);
}

static const int *the_pipe(void)
{
	static int ends[2];

	if (!ends[1])
		must(pipe2(ends, O_CLOEXEC), "pipe2");
	return ends;
}

void op_splice_read(const struct op *op)
{
	int fd = buffered_fd(op->main.file);
	const int *ends = the_pipe();
	off_t offset = op->main.offset, got = 0, moved;

	blank_buffer(op);
	do {
		moved = must(splice(fd, &offset, ends[1], NULL, op->length - got, 0), "splice");
		must_move(read(ends[0], buffer + got, moved), moved, "read from a pipe");
		got += moved;
	} while (moved && got < op->length);
	compare_read(op, got);
}

void op_splice_write(const struct op *op)
{
	int fd = buffered_fd(op->main.file);
	const int *ends = the_pipe();
	unsigned char *data = stamp_data(op);
	off_t offset = op->main.offset;

	for (off_t done = 0; done < op->length; done += PIPE_ROOM) {
		off_t piece = MIN(PIPE_ROOM, op->length - done);

		must_move(write(ends[1], data + done, piece), piece, "write to a pipe");
		must_move(splice(ends[0], NULL, fd, &offset, piece, 0), piece, "splice");
	}
	model_write(op, data);
}

/* Returns the address of the operation's first byte. */
static unsigned char *map_range(const struct op *op)
{
	off_t skipped = op->main.offset % PAGE, length = skipped + op->length;
	unsigned char *mapping;

	if (type_of(op)->mode == KEPT)
		return kept_mapping(op->main.file, true) + op->main.offset;
	mapping = map_file(op->main.file, op->main.offset - skipped, length);
	if (type_of(op)->mode == FRESH_RANDOM)
		must(madvise(mapping, length, MADV_RANDOM), "madvise");
	return mapping + skipped;
}

static void unmap_range(const struct op *op, unsigned char *address)
{
	off_t skipped = op->main.offset % PAGE;

	if (type_of(op)->mode != KEPT)
		must(munmap(address - skipped, skipped + op->length), "munmap");
}

void op_mmap_read(const struct op *op)
{
	const struct side *side = &op->main;
	unsigned char *address = map_range(op);
	off_t length = op->length;

	/* A mapping shows the rest of the last page too, which must be zeros. */
	if (side->offset + length == side->size)
		length = roundup(side->size, PAGE) - side->offset;
	memcpy(buffer, address, length);
	unmap_range(op, address);
	compare_bytes(side->file, side->offset, buffer, length);
}

void op_mmap_write(const struct op *op)
{
	unsigned char *address = map_range(op);
	void *data = stamp_data(op);

	memcpy(address, data, op->length);
	unmap_range(op, address);
	model_write(op, data);
}

void op_sendfile(const struct op *op)
{
	int to = buffered_fd(op->main.file), from = buffered_fd(op->other.file);
	off_t offset = op->other.offset;

	must(lseek(to, op->main.offset, SEEK_SET), "lseek");
	must_move(sendfile(to, from, &offset, op->length), op->length, "sendfile");
	model_write(op, model_at(op->other.file, op->other.offset));
}

/* It stops short where a file system can share only the leading blocks. */
void op_copy_file_range(const struct op *op)
{
	int to = buffered_fd(op->main.file), from = buffered_fd(op->other.file);
	off_t target = op->main.offset, source = op->other.offset, end = target + op->length;

	while (target < end)
		if (!must(copy_file_range(from, &source, to, &target, end - target, 0),
			  "copy_file_range"))
			fail("copy_file_range found the end of its source at %#jx", source);
	model_write(op, model_at(op->other.file, op->other.offset));
}
