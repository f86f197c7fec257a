// SPDX-License-Identifier: GPL-2.0
/*
 * Repeat a file operation, and print how long the machine was busy.
 *
 *   syscalls read FILE COUNT BLOCK_SIZE SEED	at random offsets
 *   syscalls create-unlink FILE COUNT
 *
 * This is for a guest with one CPU whose clock advances 1 ns an instruction.
 * The process's own CPU time would miss what it leaves to kernel threads, so
 * the result is all the time that passed, less the time spent idle.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "arguments.h"

#define MAX_BLOCK_SIZE	(1 << 20)
#define YARDSTICK_TURNS	UINT64_C(5000000)
/* Several RCU grace periods, after which unlinked inodes have been freed. */
#define SETTLE_US	100000

struct job {
	void (*operate)(const struct job *job);
	const char *path;
	uint64_t count;
	uint64_t block_size;
	uint64_t seed;
};

static void bad_arguments(void)
{
	errx(2, "usage: syscalls read FILE COUNT BLOCK_SIZE SEED | create-unlink FILE COUNT");
}

static uint64_t now_ns(clockid_t clock)
{
	struct timespec now;

	if (clock_gettime(clock, &now))
		err(1, "clock_gettime");
	return now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
}

/* /proc/stat has the same figures, but in steps of ten million instructions. */
static uint64_t idle_ns(void)
{
	FILE *list = fopen("/proc/timer_list", "r");
	uint64_t ns, sum = 0;
	char line[256];
	int found = 0;

	if (!list)
		err(1, "/proc/timer_list");
	while (fgets(line, sizeof(line), list)) {
		if (sscanf(line, " .idle_sleeptime : %" SCNu64, &ns) == 1 ||
		    sscanf(line, " .iowait_sleeptime: %" SCNu64, &ns) == 1) {
			sum += ns;
			found++;
		}
	}
	fclose(list);
	if (found != 2)
		errx(1, "this needs one CPU, and a kernel that stops its tick when idle");
	return sum;
}

/* Time a known number of instructions, to show what the clock counts. */
static void print_yardstick(void)
{
	uint64_t turns = YARDSTICK_TURNS, ns = now_ns(CLOCK_THREAD_CPUTIME_ID);

	asm volatile("1: dec %0; jnz 1b" : "+r" (turns) : : "cc");
	ns = now_ns(CLOCK_THREAD_CPUTIME_ID) - ns;
	printf("yardstick_instructions %" PRIu64 "\n", 2 * YARDSTICK_TURNS);
	printf("yardstick_ns %" PRIu64 "\n", ns);
}

static void read_randomly(const struct job *job)
{
	static _Alignas(4096) char buffer[MAX_BLOCK_SIZE];
	unsigned short state[] = { job->seed >> 32, job->seed, job->seed >> 16 };
	int fd = open(job->path, O_RDONLY);
	uint64_t i, blocks;

	if (fd < 0)
		err(1, "%s", job->path);
	blocks = lseek(fd, 0, SEEK_END) / (off_t)job->block_size;
	if (!blocks)
		errx(1, "%s is smaller than a block", job->path);
	/* Without readahead, a miss brings in one block. */
	errno = posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	if (errno)
		err(1, "posix_fadvise");

	for (i = 0; i < job->count; i++) {
		off_t offset = (off_t)(erand48(state) * blocks) * job->block_size;
		ssize_t got = pread(fd, buffer, job->block_size, offset);

		if (got < 0)
			err(1, "%s", job->path);
		if (got != (ssize_t)job->block_size)
			errx(1, "%s: a read came short", job->path);
	}
	close(fd);
}

static void create_and_unlink(const struct job *job)
{
	uint64_t i;

	for (i = 0; i < job->count; i++) {
		int fd = open(job->path, O_WRONLY | O_CREAT | O_EXCL, 0644);

		if (fd < 0 || close(fd) || unlink(job->path))
			err(1, "%s", job->path);
	}
}

/* Let the kernel finish what it has put off: journal commits and RCU callbacks. */
static void settle(int folder)
{
	if (syncfs(folder))
		err(1, "syncfs");
	usleep(SETTLE_US);
}

static void measure(const struct job *job)
{
	int folder = open(dirname(strdupa(job->path)), O_RDONLY | O_DIRECTORY);
	uint64_t idle, own, elapsed;

	if (folder < 0)
		err(1, "the folder of %s", job->path);
	settle(folder);

	idle = idle_ns();
	own = now_ns(CLOCK_PROCESS_CPUTIME_ID);
	elapsed = now_ns(CLOCK_MONOTONIC);
	job->operate(job);
	settle(folder);
	elapsed = now_ns(CLOCK_MONOTONIC) - elapsed;
	own = now_ns(CLOCK_PROCESS_CPUTIME_ID) - own;
	idle = idle_ns() - idle;

	printf("operations %" PRIu64 "\n", job->count);
	printf("busy_ns %" PRIu64 "\n", elapsed - idle);
	printf("own_ns %" PRIu64 "\n", own);
}

int main(int argc, char **argv)
{
	struct job job = { 0 };

	if (argc == 6 && !strcmp(argv[1], "read")) {
		job.operate = read_randomly;
		job.block_size = number(argv[4], 1, MAX_BLOCK_SIZE);
		job.seed = number(argv[5], 0, UINT64_MAX);
	} else if (argc == 4 && !strcmp(argv[1], "create-unlink")) {
		job.operate = create_and_unlink;
	} else {
		bad_arguments();
	}
	job.path = argv[2];
	job.count = number(argv[3], 1, UINT64_MAX);

	measure(&job);
	print_yardstick();
	if (fflush(stdout))
		err(1, "standard output");
	return 0;
}
