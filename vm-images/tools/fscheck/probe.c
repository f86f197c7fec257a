// SPDX-License-Identifier: GPL-2.0
/*
 * Finds the operations that this kernel and file system lack, by trying each
 * once.  Later on, any error is a failure.
 */
#include "fscheck.h"

/* While this is set, must() ends the process with UNSUPPORTED if the error means that. */
bool probing;

static void try_kind(enum kind kind, off_t offset, off_t length)
{
	struct op op = { .kind = kind, .length = length };

	if (op_types[kind].shape >= WHOLE) {
		offset = 0;
		op.length = options.file_size;
	}
	op.main = (struct side){ 0, offset, model_size(0) };
	op.other = (struct side){ 1, offset, model_size(1) };
	derive_sizes(&op);
	perform(&op);
}

static void fill_files(void)
{
	for (int file = 0; file < 2; file++) {
		struct op op = { .kind = WRITE, .length = PROBE_BLOCKS / 2 * block_size };

		op.main.file = file;
		derive_sizes(&op);
		perform(&op);
	}
}

static void empty_files(void)
{
	for (int file = 0; file < 2; file++) {
		struct op op = { .kind = RECREATE, .main = { file, 0, model_size(file), 0 } };

		close_file(file);
		perform(&op);
	}
}

/* Try the kinds from this one on.  The first that is lacking ends the process. */
static void try_from(int first)
{
	if (!first)
		fill_files();
	for (int kind = first; kind < KINDS; kind++) {
		if (!op_types[kind].optional || availability[kind] != AVAILABLE)
			continue;
		tally->probed = kind;
		probing = true;
		try_kind(kind, block_size, block_size);
		probing = false;
	}
	empty_files();
}

enum status probe(void)
{
	enum status status;
	int first = 0;

	tally->stage = "probing";
	while ((status = supervise(try_from, first, 1, 0)) == UNSUPPORTED) {
		availability[tally->probed] = LACKING;
		first = tally->probed + 1;
	}
	tally->stage = NULL;
	return status;
}
