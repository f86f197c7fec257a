// SPDX-License-Identifier: GPL-2.0
/*
 * Requests to a file system for which the guests have no other command.
 *
 *   fsop exchange FILE1 FILE2			XFS: swap their contents and sizes
 *   fsop exchange FILE1 FILE2 OFFSET1 OFFSET2 LENGTH	... or a range of each
 *   fsop move-extents FILE DONOR			ext4: give FILE the donor's blocks
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "arguments.h"

/* The host's kernel headers need not have either request. */
struct exchange_request {
	int32_t fd1;
	uint32_t padding;
	uint64_t offset1, offset2, length, flags;
};

struct move_request {
	uint32_t padding, donor_fd;
	uint64_t block, donor_block, blocks, moved;
};

#define EXCHANGE_RANGE	_IOW('X', 129, struct exchange_request)
#define EXCHANGE_TO_EOF	1
#define MOVE_EXTENTS	_IOWR('f', 15, struct move_request)

static void bad_arguments(void)
{
	errx(2, "usage: fsop exchange FILE1 FILE2 [OFFSET1 OFFSET2 LENGTH]\n"
		"       fsop move-extents FILE DONOR");
}

/* @range is empty, or two offsets and a length. */
static void exchange(const char *path1, const char *path2, char **range)
{
	struct exchange_request request = { .fd1 = open_file(path1, O_RDWR) };

	if (range[0]) {
		request.offset1 = number(range[0], 0, UINT64_MAX);
		request.offset2 = number(range[1], 0, UINT64_MAX);
		request.length = number(range[2], 0, UINT64_MAX);
	} else {
		request.flags = EXCHANGE_TO_EOF;
	}
	if (ioctl(open_file(path2, O_RDWR), EXCHANGE_RANGE, &request))
		err(1, "XFS_IOC_EXCHANGE_RANGE");
}

static void move_extents(const char *path, const char *donor)
{
	struct move_request request = { .donor_fd = open_file(donor, O_RDWR) };
	int fd = open_file(path, O_RDWR);
	struct stat st;

	if (fstat(fd, &st))
		err(1, "fstat");
	request.blocks = (st.st_size + st.st_blksize - 1) / st.st_blksize;
	if (ioctl(fd, MOVE_EXTENTS, &request))
		err(1, "EXT4_IOC_MOVE_EXT");
}

int main(int argc, char **argv)
{
	if ((argc == 4 || argc == 7) && !strcmp(argv[1], "exchange"))
		exchange(argv[2], argv[3], argv + 4);
	else if (argc == 4 && !strcmp(argv[1], "move-extents"))
		move_extents(argv[2], argv[3]);
	else
		bad_arguments();
	return 0;
}
