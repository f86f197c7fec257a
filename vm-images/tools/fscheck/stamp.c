// SPDX-License-Identifier: GPL-2.0
/*
 * The data that is written.  Each aligned 8 bytes encode the operation, the
 * file and the offset, so that wrong bytes say where they came from.  They are
 * scrambled, reversibly, so that even a write of one byte changes something.
 */
#include "fscheck.h"

#define WORD		((off_t)sizeof(uint64_t))
#define INDEX_BITS	23
#define FILE_BITS	4
#define MULTIPLIER	0x9e3779b97f4a7c15
#define INVERSE		0xf1de83e19937733d

_Static_assert(MULTIPLIER * INVERSE == 1, "decoding must undo encoding");
_Static_assert(!((MAX_FILE_SIZE - 1) / WORD >> INDEX_BITS) && !((MAX_FILES - 1) >> FILE_BITS),
	       "a stamp must hold any place");

static uint64_t encode(uint64_t number, int file, off_t index)
{
	uint64_t word = ((number << FILE_BITS | file) << INDEX_BITS | index) * MULTIPLIER;

	return (word ^ word >> 32) + options.seed;
}

static struct stamp decode(uint64_t word)
{
	word -= options.seed;
	word = (word ^ word >> 32) * INVERSE;
	return (struct stamp){
		.number = word >> (INDEX_BITS + FILE_BITS),
		.file = (word >> INDEX_BITS) % (1 << FILE_BITS),
		.offset = word % (1 << INDEX_BITS) * WORD,
	};
}

/* The bytes that an operation writes.  They are in the buffer, and aligned if their offset is. */
void *stamp_data(const struct op *op)
{
	off_t first = op->main.offset / WORD, end = howmany(op->main.offset + op->length, WORD);
	uint64_t *words = (uint64_t *)buffer;

	for (off_t index = first; index < end; index++)
		*words++ = encode(op->number, op->main.file, index);
	return buffer + op->main.offset % WORD;
}

/*
 * Find where data[at] was first written, from a whole stamp that begins at it or
 * just after.  Copies move data by any distance, so each alignment is tried.
 */
bool stamp_decode(const unsigned char *data, off_t length, off_t at, struct stamp *stamp)
{
	for (off_t start = at; start < at + WORD && start + WORD <= length; start++) {
		uint64_t word;

		memcpy(&word, data + start, WORD);
		*stamp = decode(word);
		stamp->offset -= start - at;
		if (stamp->number && stamp->number <= newest_operation() &&
		    stamp->file < options.files &&
		    stamp->offset >= 0 && stamp->offset < options.file_size)
			return true;
	}
	return false;
}
