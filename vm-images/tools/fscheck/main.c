// SPDX-License-Identifier: GPL-2.0
/*
 * fscheck applies seeded random operations to files and to a model of them in
 * RAM, and compares every read.  See docs/checker.md.
 *
 *   plan.c       turns the seed into a sequence of operations
 *   order.c      lets processes overlap them without changing their results
 *   worker.c     is one such process, and supervise.c watches over them
 *   operations.c lists the operations, and probe.c finds those that work here
 *   model.c      holds what the files should, and stamp.c makes their data
 *   report.c     says what happened
 */
#include "fscheck.h"

static enum status check(void)
{
	enum status status = probe();

	if (status == PASSED)
		status = supervise(work, 0, options.processes, options.seconds);
	if (status == PASSED)
		status = supervise(read_everything, 0, 1, 0);
	return status;
}

int main(int argc, char **argv)
{
	enum status status;

	parse_options(argc, argv);
	if (options.remount)
		find_mount_point();
	if (options.cgroup)
		join_cgroup();
	report_init();
	model_init();
	order_init();
	supervise_init();
	files_init();

	/* At once, so that a run that takes the kernel down can be repeated too. */
	printf("seed %" PRIu64 "\n", options.seed);
	fflush(stdout);

	status = check();
	if (status == PASSED)
		files_remove();
	print_report(status);
	if (fflush(stdout))
		err(FAILED, "standard output");
	return status;
}
