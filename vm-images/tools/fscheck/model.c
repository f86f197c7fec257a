// SPDX-License-Identifier: GPL-2.0
/*
 * What the files should hold, in memory that all processes share.  Past a
 * file's end the model holds zeros.  An operation's claims cover the model too.
 */
#include "fscheck.h"

#define SHOWN_BYTES	16

static unsigned char *contents;
static off_t *sizes;

static off_t stride(void)
{
	return roundup(options.file_size, PAGE);
}

void model_init(void)
{
	contents = allocate(options.files * stride(), MAP_SHARED);
	sizes = allocate(options.files * sizeof(*sizes), MAP_SHARED);
}

unsigned char *model_at(int file, off_t offset)
{
	return contents + file * stride() + offset;
}

off_t model_size(int file)
{
	return sizes[file];
}

void model_write(const struct op *op, const void *data)
{
	memcpy(model_at(op->main.file, op->main.offset), data, op->length);
}

void model_swap(const struct op *op)
{
	unsigned char *other = model_at(op->other.file, op->other.offset);

	memcpy(buffer, other, op->length);
	memcpy(other, model_at(op->main.file, op->main.offset), op->length);
	model_write(op, buffer);
}

void model_resize(const struct side *side)
{
	if (side->new_size < side->size)
		memset(model_at(side->file, side->new_size), 0, side->size - side->new_size);
	if (side->new_size != side->size)
		sizes[side->file] = side->new_size;
}

void model_clear(int file)
{
	memset(model_at(file, 0), 0, sizes[file]);
}

static void print_bytes(FILE *out, const char *label, const unsigned char *data, off_t length,
			off_t at)
{
	fprintf(out, "  %-9s", label);
	for (off_t i = at; i < MIN(length, at + SHOWN_BYTES); i++)
		fprintf(out, " %02x", data[i]);
	fprintf(out, "\n  %-9s ", "");
	print_origin(out, data, length, at);
}

/* Tells a fault of the caches from one that has reached the disk. */
static void print_disk(FILE *out, int file, off_t offset, unsigned char seen)
{
	unsigned char *block = allocate(block_size, MAP_PRIVATE);
	int fd = open(path_of(file), O_RDONLY | O_DIRECT);
	off_t at = offset % block_size;

	if (fd < 0 || pread(fd, block, block_size, offset - at) <= at)
		return;
	fprintf(out, "  A direct read of that byte returns %s.\n",
		block[at] == *model_at(file, offset) ? "what was expected" :
		block[at] == seen ? "the same wrong value" : "a third value");
}

void compare_bytes(int file, off_t offset, const unsigned char *data, off_t length)
{
	const unsigned char *expected = model_at(file, offset);
	off_t first = 0, last = length - 1;
	FILE *out;

	tally->bytes_compared += length;
	if (!memcmp(data, expected, length))
		return;

	while (first < last && data[first] == expected[first])
		first++;
	while (last > first && data[last] == expected[last])
		last--;
	out = begin_mismatch(file, offset + first);
	fprintf(out, "wrong bytes in file %d, from %#jx to %#jx\n",
		file, offset + first, offset + last);
	print_bytes(out, "expected:", expected, last + 1, first);
	print_bytes(out, "read:", data, last + 1, first);
	print_disk(out, file, offset + first, data[first]);
	end_failure(out);
}

/* Check a read that has left so many bytes in the buffer. */
void compare_read(const struct op *op, off_t got)
{
	const struct side *side = &op->main;
	off_t expected = MAX(0, MIN(op->length, side->size - side->offset));

	if (got != expected) {
		FILE *out = begin_mismatch(side->file, side->offset + MIN(got, expected));

		fprintf(out, "read %#jx bytes, not %#jx\n", got, expected);
		end_failure(out);
	}
	compare_bytes(side->file, side->offset, buffer, got);
}

void compare_size(int file)
{
	struct stat status;

	must(fstat(buffered_fd(file), &status), "fstat");
	if (status.st_size != sizes[file]) {
		FILE *out = begin_mismatch(file, MIN(status.st_size, sizes[file]));

		fprintf(out, "file %d has size %#jx, not %#jx\n",
			file, status.st_size, sizes[file]);
		end_failure(out);
	}
}
