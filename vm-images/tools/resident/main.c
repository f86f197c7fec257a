// SPDX-License-Identifier: GPL-2.0
/*
 * List what is in the page cache, without reading any file's data.  A stock kernel will do.
 *
 *   resident files FILE...
 *   resident disk PATH [DEVICE]
 *
 * Each line is "KIND START END", in bytes.  A kind's runs are in order, and do not touch.
 *
 * "files" lists each file's cached pages.  The kind is the file's position, from 0.
 *
 * "disk" lists places on the disk, for the regular files at or below PATH in its file system:
 *
 *   stored	the blocks that hold their data
 *   cached	of those, the ones whose pages are cached
 *   mapped	of those stored, the blocks of files that some process has mapped
 *   device	the cached pages of DEVICE itself, where ext4 keeps its metadata
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "resident.h"

static void list_file(const char *kind, const char *path)
{
	int fd = open(path, O_RDONLY | O_NOATIME | O_NONBLOCK);
	static struct runs cached;
	struct stat status;
	off_t size;

	if (fd < 0 || fstat(fd, &status))
		err(1, "%s", path);
	if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
		errx(1, "%s: neither a regular file nor a block device", path);
	/* Unlike fstat(), this knows the size of a block device. */
	size = lseek(fd, 0, SEEK_END);
	if (size < 0)
		err(1, "%s", path);
	if (S_ISBLK(status.st_mode))
		find_buffered(fd, size, path, &cached);
	else
		find_cached(fd, size, path, &cached);
	print_runs(kind, &cached);
	close(fd);
}

int main(int argc, char **argv)
{
	char kind[16];
	int i;

	if (argc >= 3 && !strcmp(argv[1], "files")) {
		for (i = 2; i < argc; i++) {
			snprintf(kind, sizeof(kind), "%d", i - 2);
			list_file(kind, argv[i]);
		}
	} else if ((argc == 3 || argc == 4) && !strcmp(argv[1], "disk")) {
		/* First, since the walk reads metadata. */
		if (argc == 4)
			list_file("device", argv[3]);
		list_tree(argv[2]);
	} else {
		errx(2, "usage: resident files FILE...\n"
			"       resident disk PATH [DEVICE]");
	}
	if (fflush(stdout) || ferror(stdout))
		err(1, "standard output");
	return 0;
}
