// SPDX-License-Identifier: GPL-2.0
/*
 * Print files of counters as "FILE:LINE", again and again.
 *
 *   snapshots [-k NAME,...] SECONDS FILE...
 *
 * With 0 seconds, print them once.  A file that cannot be read is skipped.
 * Otherwise each snapshot ends with what this program has cost so far.
 * With -k, lines of the form "NAME VALUE" are kept only for those names: the
 * output may be in the RAM of the guest that is being measured.
 *
 * This runs beside a benchmark.  A shell loop would start programs for each
 * snapshot, and fault them back in, at several percent of an emulated CPU.
 */
#include <ctype.h>
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static char text[1 << 16];
static char snapshot[1 << 20];
static const char *names;

static bool wanted(const char *line)
{
	size_t length = strcspn(line, " ");
	const char *name;

	if (!names || !line[length] || !isalpha(line[0]))
		return true;
	for (name = names; *name; name += strcspn(name, ","), name += *name == ',')
		if (strcspn(name, ",") == length && !strncmp(name, line, length))
			return true;
	return false;
}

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
		if (wanted(line))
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

	if (argc > 2 && !strcmp(argv[1], "-k")) {
		names = argv[2];
		argc -= 2;
		argv += 2;
	}
	if (argc > 1)
		seconds = strtoul(argv[1], &end, 10);
	if (!end || end == argv[1] || *end)
		errx(2, "usage: snapshots [-k NAME,...] SECONDS FILE...");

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
