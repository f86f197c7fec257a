// SPDX-License-Identifier: GPL-2.0
/*
 * Read a little of each block of a device that holds data of a folder's files.
 *
 *   touch-blocks FOLDER DEVICE BLOCK_SIZE STAT
 *
 * The reads are direct: they warm a block cache, and leave the files' page
 * cache alone.  A block is read again, up to TRIES times, until the cache
 * device has served it: STAT is that one's file in sysfs.  Prints the number
 * of blocks.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define PAGE	4096
#define EXTENTS	64
#define TRIES	100
#define NO_DATA	(FIEMAP_EXTENT_UNKNOWN | FIEMAP_EXTENT_UNWRITTEN)

static unsigned long long block_size, blocks, touched;
static struct fiemap *map;
static char *seen;
static int device, statistics;

static unsigned long long cache_reads(void)
{
	char text[32] = "";

	if (pread(statistics, text, sizeof(text) - 1, 0) < 0)
		err(1, "the cache device's statistics");
	return strtoull(text, NULL, 10);
}

static void touch(unsigned long long block)
{
	static _Alignas(PAGE) char page[PAGE];
	unsigned long long before;
	int tries = TRIES;

	if (block >= blocks)
		errx(1, "a file lies beyond the end of the device");
	if (seen[block])
		return;
	seen[block] = 1;
	touched++;
	before = cache_reads();
	do {
		if (pread(device, page, PAGE, block * block_size) < 0)
			err(1, "block %llu", block);
	} while (cache_reads() == before && --tries);
}

static int visit(const char *path, const struct stat *status, int type, struct FTW *where)
{
	struct fiemap_extent *extent;
	unsigned long long from = 0, block;
	int fd;

	if (type == FTW_NS || !(S_ISREG(status->st_mode) || S_ISDIR(status->st_mode)))
		return 0;
	fd = open(path, O_RDONLY);
	/* A server may be at work on its files. */
	if (fd < 0 && errno == ENOENT)
		return 0;
	do {
		*map = (struct fiemap){
			.fm_start = from,
			.fm_length = FIEMAP_MAX_OFFSET,
			.fm_extent_count = EXTENTS,
		};
		if (fd < 0 || ioctl(fd, FS_IOC_FIEMAP, map))
			err(1, "%s", path);
		for (extent = map->fm_extents; extent < map->fm_extents + map->fm_mapped_extents;
		     extent++) {
			from = extent->fe_logical + extent->fe_length;
			if (extent->fe_flags & NO_DATA)
				continue;
			for (block = extent->fe_physical / block_size;
			     block * block_size < extent->fe_physical + extent->fe_length; block++)
				touch(block);
		}
	} while (map->fm_mapped_extents == EXTENTS);
	close(fd);
	return 0;
}

int main(int argc, char **argv)
{
	char *end = NULL;
	off_t size;

	if (argc == 5)
		block_size = strtoull(argv[3], &end, 10);
	if (!block_size || *end || block_size % PAGE)
		errx(2, "usage: touch-blocks FOLDER DEVICE BLOCK_SIZE (a multiple of 4096) STAT");
	statistics = open(argv[4], O_RDONLY);
	if (statistics < 0)
		err(1, "%s", argv[4]);
	device = open(argv[2], O_RDONLY | O_DIRECT);
	size = device < 0 ? -1 : lseek(device, 0, SEEK_END);
	if (size < 0)
		err(1, "%s", argv[2]);
	blocks = size / block_size + 1;
	seen = calloc(blocks, 1);
	map = malloc(sizeof(*map) + EXTENTS * sizeof(map->fm_extents[0]));
	if (!seen || !map)
		err(1, "memory");
	if (nftw(argv[1], visit, 32, FTW_PHYS | FTW_MOUNT))
		err(1, "%s", argv[1]);
	printf("%llu\n", touched);
	return 0;
}
