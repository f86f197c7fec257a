// SPDX-License-Identifier: GPL-2.0
/*
 * Print files of counters as "FILE:LINE", again and again.
 *
 *   snapshots SECONDS FILE...
 *
 * With 0 seconds, print them once.  A file that cannot be read is skipped.
 * Otherwise each snapshot ends with what this program has cost so far.
 *
 * This runs beside a benchmark.  A shell loop would start programs for each
 * snapshot, and fault them back in, at several percent of an emulated CPU.
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static char text[1 << 16];
static char snapshot[1 << 20];

/* Opened anew each time: configfs gives a descriptor the same text for ever. */
static void print_file(const char *path)
{
	int fd = open(path, O_RDONLY);
	size_t size = 0;
	ssize_t got;
	char *line;

	if (fd < 0)
		return;
	while ((got = read(fd, text + size, sizeof(text) - 1 - size)) > 0)
		size += got;
	close(fd);

	text[size] = '\0';
	for (line = strtok(text, "\n"); line; line = strtok(NULL, "\n"))
		printf("%s:%s\n", path, line);
}

static long long microseconds(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

int main(int argc, char **argv)
{
	long long cpu = microseconds(CLOCK_PROCESS_CPUTIME_ID);
	long long began = microseconds(CLOCK_MONOTONIC);
	unsigned long seconds = 0;
	char *end = NULL;
	int i;

	if (argc > 1)
		seconds = strtoul(argv[1], &end, 10);
	if (!end || end == argv[1] || *end)
		errx(2, "usage: snapshots SECONDS FILE...");

	/* One write a snapshot, so that being killed leaves no part of one. */
	setvbuf(stdout, snapshot, _IOFBF, sizeof(snapshot));
	do {
		sleep(seconds);
		for (i = 2; i < argc; i++)
			print_file(argv[i]);
		if (seconds)
			printf("sampler:cpu_us %lld\nsampler:elapsed_us %lld\n",
			       microseconds(CLOCK_PROCESS_CPUTIME_ID) - cpu,
			       microseconds(CLOCK_MONOTONIC) - began);
		if (fflush(stdout))
			err(1, "standard output");
	} while (seconds);
	return 0;
}
