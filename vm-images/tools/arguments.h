/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Numbers and files named on a tool's command line.
 */
#ifndef ARGUMENTS_H
#define ARGUMENTS_H

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>

/* The tool's own: prints its usage, and exits. */
static void bad_arguments(void);

static inline uint64_t number(const char *text, uint64_t least, uint64_t most)
{
	uint64_t value;
	char *end;

	errno = 0;
	value = strtoull(text, &end, 10);
	if (*text < '0' || *text > '9' || *end || errno || value < least || value > most)
		bad_arguments();
	return value;
}

static inline int open_file(const char *path, int flags)
{
	int fd = open(path, flags, 0644);

	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

#endif /* ARGUMENTS_H */
