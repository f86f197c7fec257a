// SPDX-License-Identifier: GPL-2.0
/*
 * Operations that move pages in and out of the page cache.  They hold no claim
 * on any byte, so the file may be changing, or shrinking, under them.
 */
#include "fscheck.h"

#include <libgen.h>
#include <linux/magic.h>
#include <sys/vfs.h>

static int reclaim_fd;

void advise(int fd, off_t offset, off_t length, int advice)
{
	errno = posix_fadvise(fd, offset, length, advice);
	must(-errno, "posix_fadvise");
}

void op_fadvise(const struct op *op)
{
	advise(buffered_fd(op->main.file), op->main.offset, op->length, type_of(op)->mode);
}

void op_fsync(const struct op *op)
{
	int fd = buffered_fd(op->main.file);

	must(op->dice % 2 ? fsync(fd) : fdatasync(fd), "fsync");
}

/* Reclaim takes only clean pages.  Unlike fsync, this leaves the journal alone. */
static void clean(int file, off_t offset, off_t length)
{
	must(sync_file_range(buffered_fd(file), offset, length, SYNC_FILE_RANGE_WRITE_AND_WAIT),
	     "sync_file_range");
}

/* MADV_PAGEOUT sees only mapped pages.  Map those that are cached, and read no others. */
static void map_resident(unsigned char *mapping, off_t pages)
{
	unsigned char *resident = buffer;

	must(madvise(mapping, pages * PAGE, MADV_RANDOM), "madvise");
	must(mincore(mapping, pages * PAGE, resident), "mincore");
	for (off_t start = 0, end; start < pages; start = end + 1) {
		for (end = start; end < pages && resident[end] & 1;)
			end++;
		/* EFAULT: the file has shrunk meanwhile. */
		if (end > start &&
		    madvise(mapping + start * PAGE, (end - start) * PAGE, MADV_POPULATE_READ) &&
		    errno != EFAULT)
			must(-1, "MADV_POPULATE_READ");
	}
}

void op_pageout(const struct op *op)
{
	int file = op->main.file;
	off_t start = round_down(op->main.offset, PAGE);
	off_t length = roundup(op->main.offset + op->length, PAGE) - start;
	unsigned char *mapping = kept_mapping(file, false);

	/* Mostly; but reclaim should meet dirty pages too. */
	if (op->dice % 8)
		clean(file, start, length);
	/* Through any other mapping it would skip these pages, as shared. */
	if (mapping)
		must(madvise(mapping + start, length, MADV_PAGEOUT), "MADV_PAGEOUT");

	mapping = map_file(file, start, length);
	map_resident(mapping, length / PAGE);
	must(madvise(mapping, length, MADV_PAGEOUT), "MADV_PAGEOUT");
	must(munmap(mapping, length), "munmap");
}

/* This takes large folios whole, pages that other processes map, and shadow entries. */
void op_reclaim(const struct op *op)
{
	char amount[32];
	int length = snprintf(amount, sizeof(amount), "%jd", op->length + options.file_size / 2);

	clean(op->main.file, 0, 0);
	/* EAGAIN: there was less than that to take. */
	if (write(reclaim_fd, amount, length) < 0 && errno != EAGAIN)
		must(-1, "memory.reclaim");
}

static bool is_cgroup(const char *path)
{
	struct statfs system;

	return !statfs(path, &system) && system.f_type == CGROUP2_SUPER_MAGIC;
}

static int open_control(const char *name)
{
	char path[PATH_MAX];
	int fd;

	snprintf(path, sizeof(path), "%s/%s", options.cgroup, name);
	fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd < 0)
		err(BAD_USAGE, "--cgroup: %s", path);
	return fd;
}

void join_cgroup(void)
{
	char *parent = strdupa(options.cgroup);
	int members;

	if (!is_cgroup(options.cgroup) && !is_cgroup(dirname(parent)))
		errx(BAD_USAGE, "--cgroup: %s is not in a cgroup v2 hierarchy", options.cgroup);
	if (mkdir(options.cgroup, 0755) && errno != EEXIST)
		err(BAD_USAGE, "--cgroup: cannot create %s", options.cgroup);
	reclaim_fd = open_control("memory.reclaim");
	members = open_control("cgroup.procs");
	if (write(members, "0", 1) < 0)
		err(BAD_USAGE, "--cgroup: cannot join %s", options.cgroup);
	close(members);
}
