// SPDX-License-Identifier: GPL-2.0
/*
 * Which files of a file system some process has mapped, or is executing.
 */
#define _GNU_SOURCE
#include <err.h>
#include <glob.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>

#include "resident.h"

/* Runs of inode numbers */
static struct runs inodes;

static void read_maps(const char *path, dev_t device)
{
	FILE *maps = fopen(path, "r");
	unsigned int major, minor;
	char *line = NULL;
	uint64_t inode;
	size_t room;

	/* The process has ended, or is not ours to see. */
	if (!maps)
		return;
	while (getline(&line, &room, maps) > 0) {
		if (sscanf(line, "%*s %*s %*s %x:%x %" SCNu64, &major, &minor, &inode) == 3 &&
		    makedev(major, minor) == device)
			add_run(&inodes, inode, inode + 1);
	}
	free(line);
	fclose(maps);
}

void find_mapped(dev_t device)
{
	glob_t found;
	size_t i;

	if (glob("/proc/[0-9]*/maps", GLOB_NOSORT, NULL, &found))
		errx(1, "/proc lists no process");
	for (i = 0; i < found.gl_pathc; i++)
		read_maps(found.gl_pathv[i], device);
	globfree(&found);
	merge_runs(&inodes);
}

static int locate(const void *key, const void *element)
{
	const struct run *run = element;
	const ino_t *inode = key;

	return *inode < run->start ? -1 : *inode >= run->end;
}

bool is_mapped(ino_t inode)
{
	return inodes.count &&
	       bsearch(&inode, inodes.run, inodes.count, sizeof(*inodes.run), locate);
}
