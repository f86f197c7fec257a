// SPDX-License-Identifier: GPL-2.0
/* A process that performs its share of the plan. */
#include "fscheck.h"

#include <sched.h>

void perform(const struct op *op)
{
	struct claim claims[2];
	int count = claims_of(op, claims);

	type_of(op)->run(op);
	model_resize(&op->main);
	model_resize(&op->other);
	for (int i = 0; i < count; i++)
		if (claims[i].end == NO_END && claims[i].access != HINTS)
			compare_size(claims[i].file);
}

/* Let go of the inodes that an operation is about to rename, delete or unmount. */
static void release_files(const struct op *op)
{
	for (int file = 0; file < options.files; file++)
		if (op->kind == REMOUNT ||
		    (type_of(op)->access == RENAMES && file == op->main.file) ||
		    (type_of(op)->other_access == RENAMES && file == op->other.file))
			close_file(file);
}

/* Reclaim misses the pages that wait in another CPU's batches, so moving spoils a replay. */
static void stay_on_this_cpu(void)
{
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(must(sched_getcpu(), "sched_getcpu"), &cpus);
	must(sched_setaffinity(0, sizeof(cpus), &cpus), "sched_setaffinity");
}

void work(int process)
{
	struct plan plan;

	this_process = process;
	if (options.processes == 1)
		stay_on_this_cpu();

	for (plan_start(&plan);;) {
		struct op op = plan_next(&plan);

		order_note(&op);
		release_files(&op);
		if (op.process != process)
			continue;
		if (!order_enter(&op))
			break;
		tally->running[process] = op.number;
		perform(&op);
		tally->done[op.kind]++;
	}
	order_leave(process);
}

/* So that no change goes unchecked for being the last. */
void read_everything(int unused)
{
	tally->stage = "the final reading";
	for (int file = 0; file < options.files; file++) {
		struct op op = { .kind = READ, .length = options.file_size };

		op.main = (struct side){ file, 0, model_size(file), model_size(file) };
		perform(&op);
	}
}
