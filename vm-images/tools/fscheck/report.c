// SPDX-License-Identifier: GPL-2.0
/* Counts for standard output, and an account of the first failure for standard error. */
#include "fscheck.h"

#define HISTORY	16

struct tally *tally;
int this_process;

/* Whichever process fails first fills this in. */
static struct {
	atomic_bool taken;
	const char *stage;
	uint64_t number;
	bool mismatch;
	int file;
	off_t offset;
	char text[4096];
} *failure;

static bool failed_first;

void report_init(void)
{
	tally = allocate(sizeof(*tally), MAP_SHARED);
	failure = allocate(sizeof(*failure), MAP_SHARED);
}

uint64_t operations_done(void)
{
	uint64_t sum = 0;

	for (int kind = 0; kind < KINDS; kind++)
		sum += tally->done[kind];
	return sum;
}

uint64_t newest_operation(void)
{
	uint64_t newest = 0;

	for (int process = 0; process < options.processes; process++)
		newest = MAX(newest, tally->running[process]);
	return newest;
}

/* Returns a stream for describing the failure.  Only the first one's is kept. */
FILE *begin_failure(int process)
{
	static char discarded[sizeof(failure->text)];
	FILE *out;

	failed_first = !atomic_exchange(&failure->taken, true);
	if (failed_first) {
		failure->stage = tally->stage;
		failure->number = tally->stage ? newest_operation() : tally->running[process];
	}
	out = fmemopen(failed_first ? failure->text : discarded, sizeof(discarded) - 1, "w");
	if (!out)
		err(FAILED, "fmemopen");
	/* What is written must survive, though a second look at the file may hang. */
	setbuf(out, NULL);
	return out;
}

FILE *begin_mismatch(int file, off_t offset)
{
	FILE *out = begin_failure(this_process);

	if (failed_first) {
		failure->mismatch = true;
		failure->file = file;
		failure->offset = offset;
	}
	return out;
}

void end_failure(FILE *out)
{
	fclose(out);
	/* Our exit would have the first process killed before it has said everything. */
	while (!failed_first)
		pause();
	_exit(FAILED);
}

/* Pass on the result of a system call, unless it has failed. */
long must(long result, const char *call)
{
	if (result >= 0)
		return result;
	if (probing && (errno == EOPNOTSUPP || errno == ENOTTY || errno == ENOSYS ||
			errno == EINVAL || errno == EPERM))
		_exit(UNSUPPORTED);
	fail("%s: %s", call, strerror(errno));
}

void must_move(long result, off_t length, const char *call)
{
	if (must(result, call) != length)
		fail("%s moved %#lx bytes, not %#jx", call, result, length);
}

static struct op find_op(uint64_t number)
{
	struct plan plan;
	struct op op;

	plan_start(&plan);
	do {
		op = plan_next(&plan);
	} while (op.number < number);
	return op;
}

/* Say whose bytes begin at data[at]. */
void print_origin(FILE *out, const unsigned char *data, off_t length, off_t at)
{
	static const unsigned char zeros[8];
	struct stamp stamp;
	struct op op;

	if (!memcmp(data + at, zeros, MIN(length - at, (off_t)sizeof(zeros)))) {
		fputs("zeros\n", out);
	} else if (stamp_decode(data, length, at, &stamp)) {
		op = find_op(stamp.number);
		fprintf(out, "written at %#jx by operation ", stamp.offset);
		print_op(out, &op);
	} else {
		fputs("no whole stamp: too few bytes, or not from this run\n", out);
	}
}

static bool touches_bad_page(const struct op *op)
{
	off_t page = round_down(failure->offset, PAGE);
	struct claim claims[2];

	for (int i = claims_of(op, claims); i--;)
		if (claims[i].file == failure->file &&
		    claims[i].start < page + PAGE && page < claims[i].end)
			return true;
	return op->kind == REMOUNT || op->kind == RECLAIM;
}

/* Print the last so many operations, up to this one, of those that are wanted. */
static void print_history(uint64_t last, uint64_t count, bool (*wanted)(const struct op *))
{
	struct op kept[HISTORY + RUN_AHEAD * MAX_PROCESSES];
	uint64_t found = 0;
	struct plan plan;

	for (plan_start(&plan); plan.taken < last;) {
		struct op op = plan_next(&plan);

		if (!wanted || wanted(&op))
			kept[found++ % count] = op;
	}
	for (uint64_t i = found - MIN(found, count); i < found; i++) {
		fputs(kept[i % count].number == failure->number && !failure->stage ? "> " : "  ",
		      stderr);
		print_op(stderr, &kept[i % count]);
	}
}

static void print_failure(void)
{
	/* Other processes may have begun later operations, and those may be to blame. */
	uint64_t newest = newest_operation();
	uint64_t later = MIN(newest - failure->number, RUN_AHEAD * MAX_PROCESSES);

	fprintf(stderr, "fscheck: seed %ju failed in ", options.seed);
	if (failure->stage)
		fprintf(stderr, "%s: %s", failure->stage, failure->text);
	else
		fprintf(stderr, "operation %ju: %s", failure->number, failure->text);

	if (newest) {
		fputs("The last operations:\n", stderr);
		print_history(newest, HISTORY + later, NULL);
	}
	if (newest && failure->mismatch) {
		fputs("The last that bear on that page:\n", stderr);
		print_history(failure->number, HISTORY, touches_bad_page);
	}
	fprintf(stderr, "The files are kept in %s\nReplay: ", files_folder());
	print_command(stderr, MAX(newest, 1));
}

static void print_trace(void)
{
	struct plan plan;

	for (plan_start(&plan); plan.taken < newest_operation();) {
		struct op op = plan_next(&plan);

		fputs("trace ", stdout);
		print_op(stdout, &op);
	}
}

void print_report(enum status status)
{
	if (status != PASSED)
		print_failure();
	if (options.trace)
		print_trace();

	for (int kind = 0; kind < KINDS; kind++) {
		const char *name = op_types[kind].name;

		if (availability[kind] == AVAILABLE)
			printf("operation %s %ju\n", name, (uintmax_t)tally->done[kind]);
		else
			printf("%s %s\n", availability[kind] == SKIPPED ? "skipped" : "unsupported",
			       name);
	}
	printf("operations %ju\n", operations_done());
	printf("bytes_compared %ju\n", (uintmax_t)tally->bytes_compared);
	printf("mismatches %d\n", failure->mismatch);
	printf("result %s\n", status == PASSED ? "passed" : "failed");
}
