// SPDX-License-Identifier: GPL-2.0
/*
 * Where on the disk a tree's files are, and their cached pages.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

#include "resident.h"

#define BATCH		256
#define OPEN_FLAGS	(O_RDONLY | O_NOATIME | O_NONBLOCK)
/* No block of the disk holds these bytes as they are: not yet, at least. */
#define NOT_ON_DISK	(FIEMAP_EXTENT_UNKNOWN | FIEMAP_EXTENT_UNWRITTEN | \
			 FIEMAP_EXTENT_ENCODED | FIEMAP_EXTENT_NOT_ALIGNED)

static struct runs stored, cached, mapped;
static dev_t device;

/* Extents come in order.  @next is the first run of @pages that may reach this one. */
static void add_cached(const struct fiemap_extent *extent, const struct runs *pages, size_t *next)
{
	uint64_t start = extent->fe_logical, end = start + extent->fe_length;
	uint64_t shift = extent->fe_physical - start;

	for (; *next < pages->count; ++*next) {
		struct run run = pages->run[*next];

		if (run.end > start && run.start < end)
			add_run(&cached, MAX(run.start, start) + shift, MIN(run.end, end) + shift);
		if (run.end > end)
			break;
	}
}

static void visit_file(int fd, const struct stat *status, const char *name)
{
	static union {
		struct fiemap map;
		char room[sizeof(struct fiemap) + BATCH * sizeof(struct fiemap_extent)];
	} request;
	static struct runs pages;
	struct fiemap *map = &request.map;
	uint64_t offset = 0, size = status->st_size;
	bool in_use = is_mapped(status->st_ino);
	size_t i, next = 0;

	find_cached(fd, size, name, &pages);
	while (offset < size) {
		/* Without FIEMAP_FLAG_SYNC, which would write what is dirty. */
		*map = (struct fiemap){
			.fm_start = offset,
			.fm_length = size - offset,
			.fm_extent_count = BATCH,
		};
		if (ioctl(fd, FS_IOC_FIEMAP, map))
			err(1, "%s: FIEMAP", name);

		for (i = 0; i < map->fm_mapped_extents; i++) {
			const struct fiemap_extent *extent = &map->fm_extents[i];
			uint64_t start = extent->fe_physical, end = start + extent->fe_length;

			offset = extent->fe_logical + extent->fe_length;
			if (extent->fe_flags & NOT_ON_DISK)
				continue;
			add_run(&stored, start, end);
			if (in_use)
				add_run(&mapped, start, end);
			add_cached(extent, &pages, &next);
		}
		if (map->fm_mapped_extents < BATCH)
			break;
	}
}

static void visit(int fd, const char *name);

static void visit_entry(int folder, const struct dirent *entry)
{
	const char *name = entry->d_name;
	int fd, type = entry->d_type;
	struct stat status;

	if (name[0] == '.' && (!name[1] || (name[1] == '.' && !name[2])))
		return;
	if (type == DT_UNKNOWN && !fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW))
		type = IFTODT(status.st_mode);
	if (type != DT_REG && type != DT_DIR)
		return;

	/* A workload may be removing and replacing files meanwhile. */
	fd = openat(folder, name, OPEN_FLAGS | O_NOFOLLOW);
	if (fd >= 0)
		visit(fd, name);
	else if (errno != ENOENT && errno != ELOOP)
		err(1, "%s", name);
}

/* Closes @fd. */
static void visit_folder(int fd, const char *name)
{
	DIR *folder = fdopendir(fd);
	struct dirent *entry;

	if (!folder)
		err(1, "%s", name);
	for (errno = 0; (entry = readdir(folder)); errno = 0)
		visit_entry(fd, entry);
	if (errno)
		err(1, "%s", name);
	closedir(folder);
}

/* Closes @fd. */
static void visit(int fd, const char *name)
{
	struct stat status;

	if (fstat(fd, &status))
		err(1, "%s", name);
	if (status.st_dev == device && S_ISDIR(status.st_mode)) {
		visit_folder(fd, name);
		return;
	}
	if (status.st_dev == device && S_ISREG(status.st_mode))
		visit_file(fd, &status, name);
	close(fd);
}

void list_tree(const char *path)
{
	int fd = open(path, OPEN_FLAGS);
	struct stat status;

	if (fd < 0 || fstat(fd, &status))
		err(1, "%s", path);
	device = status.st_dev;
	find_mapped(device);
	visit(fd, path);

	print_runs("stored", &stored);
	print_runs("cached", &cached);
	print_runs("mapped", &mapped);
}
