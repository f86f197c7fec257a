// SPDX-License-Identifier: GPL-2.0
/*
 * flowrun is the built-in Filebench engine.  It runs a plan, which the harness
 * compiles from a workload file.  See docs/filebench.md.
 *
 *   plan.c     reads the plan
 *   fileset.c  lays files out and hands them to threads
 *   content.c  makes and checks their bytes, from the numbers of random.c
 *   worker.c   is the threads and their report, and flowops.c what they do
 *   gate.c     starts, stops and paces them
 */
#include "flowrun.h"

#include <stdarg.h>
#include <sys/resource.h>

/* No fileset's name starts with a dot. */
#define SEED_FILE	".seed"

static const char usage[] =
	"usage: flowrun create FOLDER SEED PLAN  write the plan's files\n"
	"       flowrun run FOLDER SEED PLAN     run for each number of seconds on standard input\n"
	"       flowrun fill FOLDER SEED         overwrite every file with seeded data\n";

_Noreturn void fail(const char *format, ...)
{
	va_list arguments;

	/* Never unlocked: only the first thread to fail speaks. */
	flockfile(stderr);
	fputs("flowrun: ", stderr);
	va_start(arguments, format);
	vfprintf(stderr, format, arguments);
	va_end(arguments);
	fputc('\n', stderr);
	_exit(1);
}

void *allocate(size_t count, size_t size)
{
	void *memory = calloc(MAX(count, 1), size);

	if (!memory)
		fail("out of memory");
	return memory;
}

static void create(uint64_t seed)
{
	FILE *file;

	for (int i = 0; i < plan.set_count; i++)
		fileset_lay_out(&plan.sets[i], seed, true);
	file = fopen(SEED_FILE, "w");
	if (!file || fprintf(file, "%" PRIu64 "\n", seed) < 0 || fclose(file))
		fail(SEED_FILE ": %m");
}

static uint64_t seed_of_data(void)
{
	FILE *file = fopen(SEED_FILE, "r");
	uint64_t seed;

	if (!file || fscanf(file, "%" SCNu64, &seed) != 1)
		fail("the files have not been created");
	fclose(file);
	return seed;
}

static void run(uint64_t seed)
{
	uint64_t data_seed = seed_of_data();
	struct rlimit files;
	double seconds;

	if (!getrlimit(RLIMIT_NOFILE, &files)) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
	for (int i = 0; i < plan.set_count; i++)
		fileset_lay_out(&plan.sets[i], data_seed, false);
	workers_start(seed);
	puts("ready");
	while (scanf("%lf", &seconds) == 1)
		workers_run(seconds);
}

int main(int argc, char **argv)
{
	void (*job)(uint64_t seed);

	if (argc == 5 && !strcmp(argv[1], "create")) {
		job = create;
	} else if (argc == 5 && !strcmp(argv[1], "run")) {
		job = run;
	} else if (argc == 4 && !strcmp(argv[1], "fill")) {
		job = content_replace_all;
	} else {
		fputs(usage, stderr);
		return 2;
	}
	setlinebuf(stdout);
	if (argc == 5)
		plan_read(argv[4]);
	if (chdir(argv[2]))
		fail("%s: %m", argv[2]);
	job(strtoull(argv[3], NULL, 10));
	return 0;
}
