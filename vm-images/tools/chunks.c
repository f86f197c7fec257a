// SPDX-License-Identifier: GPL-2.0
/*
 * Copy the rest of a file on standard input to standard output, in requests of one size.
 *
 *   chunks read SIZE OFFSET [SHIFT]
 *   chunks splice SIZE OFFSET
 *
 * "read" uses a buffer that starts SHIFT bytes into a page, and fails if a read changes
 * more of it than it returns.  "splice" needs a pipe for its output.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "arguments.h"

#define PAGE		4096
#define MAX_SIZE	(1 << 20)
#define POISON		0xa5

static void bad_arguments(void)
{
	errx(2, "usage: chunks read SIZE OFFSET [SHIFT] <FILE\n"
		"       chunks splice SIZE OFFSET <FILE");
}

static void by_reading(size_t size, off_t offset, size_t shift)
{
	static _Alignas(PAGE) unsigned char pages[PAGE + MAX_SIZE];
	unsigned char *buffer = pages + shift;
	ssize_t got;
	size_t at;

	do {
		memset(buffer, POISON, size);
		got = pread(STDIN_FILENO, buffer, size, offset);
		if (got < 0)
			err(1, "read");
		for (at = got; at < size; at++) {
			if (buffer[at] != POISON)
				errx(1, "a read of %zd bytes changed byte %zu", got, at);
		}
		fwrite(buffer, 1, got, stdout);
		offset += got;
	} while (got);
	if (fflush(stdout) || ferror(stdout))
		err(1, "standard output");
}

static void by_splicing(size_t size, off_t offset)
{
	ssize_t moved;

	do {
		moved = splice(STDIN_FILENO, &offset, STDOUT_FILENO, NULL, size, 0);
		if (moved < 0)
			err(1, "splice");
	} while (moved);
}

int main(int argc, char **argv)
{
	size_t size;
	off_t offset;

	if (argc != 4 && argc != 5)
		bad_arguments();
	size = number(argv[2], 1, MAX_SIZE);
	offset = number(argv[3], 0, INT64_MAX);

	if (!strcmp(argv[1], "read"))
		by_reading(size, offset, argc == 5 ? number(argv[4], 0, PAGE - 1) : 0);
	else if (!strcmp(argv[1], "splice") && argc == 4)
		by_splicing(size, offset);
	else
		bad_arguments();
	return 0;
}
