// SPDX-License-Identifier: GPL-2.0
/*
 * Keep clean, unmapped cache down to a share of memory, with stock Linux alone.
 *
 *   trim-cache PERCENT STEP_PAGES MILLISECONDS MEMINFO CGROUP
 *
 * After each interval it asks the cgroup's memory.reclaim for just the excess,
 * up to a step, and for no anonymous page.  On SIGTERM it prints the pages of the
 * requests that were granted, the number of requests, and how many fell short.
 *
 * This is a baseline.  A shell loop would be charged for starting programs.
 */
#include <err.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/param.h>
#include <time.h>
#include <unistd.h>

#include "arguments.h"

#define MAX_MS		(3600 * 1000)
#define PAGE_KIB	4
/* The kernel reclaims no less at a time: SWAP_CLUSTER_MAX. */
#define LEAST_PAGES	32

static void bad_arguments(void)
{
	errx(2, "usage: trim-cache PERCENT STEP_PAGES MILLISECONDS MEMINFO CGROUP");
}

static int64_t field(const char *meminfo, const char *name)
{
	const char *line = strstr(meminfo, name);

	if (!line)
		errx(1, "meminfo has no %s", name + 1);
	return strtoll(line + strlen(name), NULL, 10);
}

static int64_t excess_pages(int fd, int64_t percent)
{
	static char text[1 << 13] = "\n";
	ssize_t size = pread(fd, text + 1, sizeof(text) - 2, 0);
	int64_t kib;

	if (size < 0)
		err(1, "meminfo");
	text[1 + size] = '\0';
	kib = field(text, "\nActive(file):") + field(text, "\nInactive(file):") -
	      field(text, "\nMapped:") - field(text, "\nDirty:") - field(text, "\nWriteback:");
	return (kib - field(text, "\nMemTotal:") * percent / 100) / PAGE_KIB;
}

int main(int argc, char **argv)
{
	uint64_t granted = 0, requests = 0, shortfalls = 0, percent, ms;
	struct timespec interval;
	int meminfo, reclaim;
	int64_t step;
	sigset_t end;

	if (argc != 6)
		bad_arguments();
	percent = number(argv[1], 0, 100);
	step = number(argv[2], LEAST_PAGES, INT64_MAX);
	ms = number(argv[3], 1, MAX_MS);
	interval = (struct timespec){ ms / 1000, ms % 1000 * 1000000 };
	sigemptyset(&end);
	sigaddset(&end, SIGTERM);
	sigprocmask(SIG_BLOCK, &end, NULL);
	meminfo = open_file(argv[4], O_RDONLY);
	if (chdir(argv[5]))
		err(1, "%s", argv[5]);
	reclaim = open_file("memory.reclaim", O_WRONLY);

	do {
		int64_t pages = excess_pages(meminfo, percent);

		pages = MIN(pages, step);
		if (pages < LEAST_PAGES)
			continue;
		requests++;
		if (dprintf(reclaim, "%" PRId64 "K swappiness=0\n", pages * PAGE_KIB) > 0)
			granted += pages;
		else if (errno == EAGAIN)
			shortfalls++;
		else
			err(1, "memory.reclaim");
	} while (sigtimedwait(&end, NULL, &interval) < 0);

	printf("pages %" PRIu64 " requests %" PRIu64 " short %" PRIu64 "\n",
	       granted, requests, shortfalls);
	if (fflush(stdout))
		err(1, "standard output");
	return 0;
}
