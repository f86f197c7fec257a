// SPDX-License-Identifier: GPL-2.0
/*
 * Read, write or evict a file by a chosen route through the kernel.
 *
 *   fileop read buffered|mmap|mmap-random FILE		to standard output
 *   fileop write buffered|mmap|direct FILE OFFSET	from standard input
 *   fileop evict FILE
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE		4096
#define MAX_WRITE	(16 << 20)
#define EVICT_TRIES	500

static void bad_arguments(void)
{
	errx(2, "usage: fileop read MODE FILE | write MODE FILE OFFSET | evict FILE");
}

static int open_file(const char *path, int flags)
{
	int fd = open(path, flags, 0644);

	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

static char *map_file(int fd, int protection, int advice, size_t *size)
{
	struct stat st;
	char *map;

	if (fstat(fd, &st))
		err(1, "fstat");
	*size = st.st_size;
	map = mmap(NULL, *size, protection, MAP_SHARED, fd, 0);
	if (map == MAP_FAILED || madvise(map, *size, advice))
		err(1, "mmap");
	return map;
}

static void emit(const char *data, size_t size)
{
	if (fwrite(data, 1, size, stdout) != size)
		err(1, "standard output");
}

static void read_buffered(int fd)
{
	static char buffer[16 * PAGE];
	ssize_t size;

	while ((size = read(fd, buffer, sizeof(buffer))) > 0)
		emit(buffer, size);
	if (size < 0)
		err(1, "read");
}

static void read_mapped(int fd, int advice)
{
	char buffer[PAGE];
	size_t size, offset;
	char *map = map_file(fd, PROT_READ, advice, &size);

	for (offset = 0; offset < size; offset += PAGE) {
		size_t length = size - offset < PAGE ? size - offset : PAGE;

		/* Fault here, and not inside write(). */
		memcpy(buffer, map + offset, length);
		emit(buffer, length);
	}
}

static void do_read(const char *mode, const char *path)
{
	int fd = open_file(path, O_RDONLY);

	if (!strcmp(mode, "buffered"))
		read_buffered(fd);
	else if (!strcmp(mode, "mmap"))
		read_mapped(fd, MADV_NORMAL);
	else if (!strcmp(mode, "mmap-random"))
		read_mapped(fd, MADV_RANDOM);
	else
		bad_arguments();
	if (fflush(stdout))
		err(1, "standard output");
}

static void write_mapped(int fd, const char *data, size_t length, size_t offset)
{
	size_t size;
	char *map = map_file(fd, PROT_READ | PROT_WRITE, MADV_NORMAL, &size);

	if (offset > size || length > size - offset)
		errx(1, "a mapped write cannot extend the file");
	memcpy(map + offset, data, length);
}

static void do_write(const char *mode, const char *path, const char *where)
{
	char *data = aligned_alloc(PAGE, MAX_WRITE);
	int flags = O_RDWR | O_CREAT;
	size_t length, offset;
	char *end;
	int fd;

	offset = strtoul(where, &end, 10);
	if (*where < '0' || *where > '9' || *end)
		bad_arguments();
	if (!strcmp(mode, "direct"))
		flags |= O_DIRECT;
	else if (strcmp(mode, "buffered") && strcmp(mode, "mmap"))
		bad_arguments();

	if (!data)
		err(1, "aligned_alloc");
	length = fread(data, 1, MAX_WRITE, stdin);
	if (ferror(stdin) || getchar() != EOF)
		errx(1, "the input is unreadable, or longer than %d bytes", MAX_WRITE);

	fd = open_file(path, flags);
	if (!strcmp(mode, "mmap"))
		write_mapped(fd, data, length, offset);
	else if (pwrite(fd, data, length, offset) != (ssize_t)length)
		err(1, "write");
}

/* Returns how many pages were cached before this attempt. */
static size_t page_out(char *map, size_t size)
{
	size_t offset, resident = 0;

	/* MADV_PAGEOUT takes only mapped pages.  Reading others would fetch them. */
	for (offset = 0; offset < size; offset += PAGE) {
		unsigned char cached;

		if (mincore(map + offset, PAGE, &cached))
			err(1, "mincore");
		if (cached & 1) {
			if (madvise(map + offset, PAGE, MADV_POPULATE_READ))
				err(1, "MADV_POPULATE_READ");
			resident++;
		}
	}
	if (madvise(map, size, MADV_PAGEOUT))
		err(1, "MADV_PAGEOUT");
	return resident;
}

/* Through reclaim, unlike POSIX_FADV_DONTNEED, so that cleancache is offered the pages. */
static void do_evict(const char *path)
{
	int tries, fd = open_file(path, O_RDONLY);
	size_t size;
	char *map;

	if (fsync(fd))
		err(1, "fsync");
	map = map_file(fd, PROT_READ, MADV_RANDOM, &size);
	for (tries = 0; page_out(map, size); tries++) {
		if (tries == EVICT_TRIES)
			errx(1, "%s: some pages stay cached", path);
		/* A page may be in use, or in another CPU's LRU batch. */
		if (tries)
			usleep(10000);
	}
}

int main(int argc, char **argv)
{
	if (argc == 4 && !strcmp(argv[1], "read"))
		do_read(argv[2], argv[3]);
	else if (argc == 5 && !strcmp(argv[1], "write"))
		do_write(argv[2], argv[3], argv[4]);
	else if (argc == 3 && !strcmp(argv[1], "evict"))
		do_evict(argv[2]);
	else
		bad_arguments();
	return 0;
}
