// SPDX-License-Identifier: GPL-2.0
/*
 * Which pages of a file are cached.  None is touched: that would read it, or keep it.
 */
#define _GNU_SOURCE
#include <err.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "resident.h"

#define PAGE		4096
#define WINDOW_PAGES	65536UL

#ifndef SYS_cachestat
#define SYS_cachestat	451
#endif

/* Returns -1 if the kernel cannot say. */
static int64_t count_cached(int fd, uint64_t start, uint64_t length)
{
	uint64_t range[2] = { start, length };
	uint64_t counts[5];	/* struct cachestat, which begins with nr_cache */

	return syscall(SYS_cachestat, fd, range, counts, 0) ? -1 : (int64_t)counts[0];
}

static void scan_window(int fd, struct run window, const char *name, struct runs *cached)
{
	static unsigned char present[WINDOW_PAGES];
	size_t length = window.end - window.start;
	int64_t page, pages = length / PAGE;
	int64_t count = count_cached(fd, window.start, length);
	void *map;

	/* Most files are all there or all gone, and mapping one is dear under emulation. */
	if (count == pages)
		add_run(cached, window.start, window.end);
	if (count == pages || !count)
		return;

	map = mmap(NULL, length, PROT_NONE, MAP_SHARED, fd, window.start);
	if (map == MAP_FAILED || mincore(map, length, present) || munmap(map, length))
		err(1, "%s: mincore", name);
	for (page = 0; page < pages; page++) {
		uint64_t start = window.start + page * PAGE;

		if (present[page] & 1)
			add_run(cached, start, start + PAGE);
	}
}

/* Replaces @cached with the whole pages among those that hold the first @size bytes. */
void find_cached(int fd, uint64_t size, const char *name, struct runs *cached)
{
	struct run window = { 0, 0 };

	cached->count = 0;
	size = roundup(size, PAGE);
	for (; window.start < size; window.start = window.end) {
		window.end = MIN(window.start + WINDOW_PAGES * PAGE, size);
		scan_window(fd, window, name, cached);
	}
}

static void bisect(int fd, uint64_t start, uint64_t end, struct runs *cached)
{
	int64_t pages = (end - start) / PAGE, count = count_cached(fd, start, end - start);

	if (count >= pages) {
		add_run(cached, start, end);
	} else if (count > 0) {
		bisect(fd, start, start + pages / 2 * PAGE, cached);
		bisect(fd, start + pages / 2 * PAGE, end, cached);
	}
}

/*
 * Likewise for a block device.  A file system reads its metadata by the block, which leaves
 * the page not "up to date", and mincore() takes such a page to be absent.
 */
void find_buffered(int fd, uint64_t size, const char *name, struct runs *cached)
{
	if (count_cached(fd, 0, PAGE) < 0)
		err(1, "%s: cachestat, which came with Linux 6.5", name);
	cached->count = 0;
	bisect(fd, 0, roundup(size, PAGE), cached);
}
