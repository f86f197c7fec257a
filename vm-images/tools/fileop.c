// SPDX-License-Identifier: GPL-2.0
/*
 * Read, write or evict a file by a chosen route through the kernel.
 *
 *   fileop read ROUTE FILE [OFFSET LENGTH]		to standard output
 *   fileop write ROUTE FILE OFFSET			from standard input
 *   fileop write ROUTE FILE OFFSET LENGTH STAMP	a pattern: see fill()
 *   fileop evict FILE [OFFSET LENGTH]
 *   fileop folios FILE				the pages in each cached folio
 *
 * A read's ROUTE is buffered, random (with no readahead), direct, mmap,
 * mmap-random or mmap-huge (into the largest folios that fit the file).
 * A write's is buffered, direct, aio (direct too) or mmap.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/kernel-page-flags.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "arguments.h"

#define PAGE		4096
#define MAX_FOLIO	(2UL << 20)
#define MAX_WRITE	(16 << 20)
#define EVICT_TRIES	500
#define FRAME_MASK	((1ULL << 55) - 1)	/* of an entry in pagemap */

struct range {
	size_t start, end;
};

static void bad_arguments(void)
{
	errx(2, "usage: fileop read ROUTE FILE [OFFSET LENGTH]\n"
		"       fileop write ROUTE FILE OFFSET [LENGTH STAMP]\n"
		"       fileop evict FILE [OFFSET LENGTH]\n"
		"       fileop folios FILE");
}

static size_t amount(const char *text)
{
	return number(text, 0, SIZE_MAX / 2);
}

/* @words is empty, or an offset and a length. */
static struct range parse_range(char **words)
{
	if (!words[0])
		return (struct range){ 0, SIZE_MAX };
	return (struct range){ amount(words[0]), amount(words[0]) + amount(words[1]) };
}

static size_t smaller(size_t a, size_t b)
{
	return a < b ? a : b;
}

static char *map_file(int fd, int protection, int advice, size_t *size)
{
	/* Unlike fstat(), this knows the size of a block device. */
	off_t end = lseek(fd, 0, SEEK_END);
	char *map;

	if (end < 0)
		err(1, "lseek");
	*size = end;

	/* MADV_PAGEOUT would split a folio that lay across two page tables. */
	map = mmap(NULL, *size + MAX_FOLIO, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (map != MAP_FAILED)
		map = mmap(map + -(uintptr_t)map % MAX_FOLIO, *size, protection,
			   MAP_SHARED | MAP_FIXED, fd, 0);
	if (map == MAP_FAILED || madvise(map, *size, advice))
		err(1, "mmap");
	return map;
}

static void emit(const char *data, size_t size)
{
	if (fwrite(data, 1, size, stdout) != size)
		err(1, "standard output");
}

static void read_plain(int fd, struct range range)
{
	static _Alignas(PAGE) char buffer[16 * PAGE];

	while (range.start < range.end) {
		size_t wanted = smaller(range.end - range.start, sizeof(buffer));
		ssize_t size = pread(fd, buffer, wanted, range.start);

		if (size < 0)
			err(1, "read");
		emit(buffer, size);
		range.start += size;
		/* A direct read cannot go on from an unaligned end of file. */
		if (!size || ((size_t)size < wanted && (fcntl(fd, F_GETFL) & O_DIRECT)))
			break;
	}
}

static void read_mapped(int fd, int advice, struct range range)
{
	char buffer[PAGE];
	size_t size, offset;
	char *map = map_file(fd, PROT_READ, advice, &size);

	size = smaller(size, range.end);
	for (offset = range.start; offset < size; offset += PAGE) {
		size_t length = smaller(size - offset, PAGE);

		/* Fault here, and not inside write(). */
		memcpy(buffer, map + offset, length);
		emit(buffer, length);
	}
}

static void do_read(const char *route, const char *path, struct range range)
{
	int direct = !strcmp(route, "direct"), random = !strcmp(route, "random");
	int fd = open_file(path, direct ? O_RDONLY | O_DIRECT : O_RDONLY);

	if (random && posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM))
		errx(1, "%s: POSIX_FADV_RANDOM was refused", path);

	if (direct || random || !strcmp(route, "buffered"))
		read_plain(fd, range);
	else if (!strcmp(route, "mmap"))
		read_mapped(fd, MADV_NORMAL, range);
	else if (!strcmp(route, "mmap-random"))
		read_mapped(fd, MADV_RANDOM, range);
	else if (!strcmp(route, "mmap-huge"))
		read_mapped(fd, MADV_HUGEPAGE, range);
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

/* Like pwrite(), but a kernel worker completes it. */
static ssize_t pwrite_aio(int fd, const char *data, size_t length, size_t offset)
{
	struct iocb request = {
		.aio_lio_opcode = IOCB_CMD_PWRITE,
		.aio_fildes = fd,
		.aio_buf = (uintptr_t)data,
		.aio_nbytes = length,
		.aio_offset = offset,
	}, *requests = &request;
	aio_context_t context = 0;
	struct io_event event;

	if (syscall(SYS_io_setup, 1, &context) ||
	    syscall(SYS_io_submit, context, 1, &requests) != 1 ||
	    syscall(SYS_io_getevents, context, 1, 1, &event, NULL) != 1)
		return -1;
	if (event.res < 0)
		errno = -event.res;
	return event.res;
}

/* No two words of a file, or of two stamps, are alike.  Tests compute the same. */
static void fill(char *data, size_t length, uint64_t offset, uint64_t stamp)
{
	size_t done, part;

	for (done = 0; done < length; done += part, offset += part) {
		uint64_t word = ((stamp << 32) + offset / 8) * 0x9e3779b97f4a7c15;

		word ^= word >> 32;
		part = smaller(8 - offset % 8, length - done);
		memcpy(data + done, (char *)&word + offset % 8, part);
	}
}

/* @pattern is empty, or a length and a stamp.  Returns the length. */
static size_t get_data(char *data, size_t offset, char **pattern)
{
	size_t length;

	if (pattern[0]) {
		length = amount(pattern[0]);
		if (length > MAX_WRITE)
			errx(1, "a write takes at most %d bytes", MAX_WRITE);
		fill(data, length, offset, amount(pattern[1]));
		return length;
	}
	length = fread(data, 1, MAX_WRITE, stdin);
	if (ferror(stdin) || getchar() != EOF)
		errx(1, "the input is unreadable, or longer than %d bytes", MAX_WRITE);
	return length;
}

static void do_write(const char *route, const char *path, size_t offset, char **pattern)
{
	int aio = !strcmp(route, "aio"), mapped = !strcmp(route, "mmap");
	char *data = aligned_alloc(PAGE, MAX_WRITE);
	int fd, flags = O_RDWR | O_CREAT;
	ssize_t length, written;

	if (aio || !strcmp(route, "direct"))
		flags |= O_DIRECT;
	else if (!mapped && strcmp(route, "buffered"))
		bad_arguments();
	if (!data)
		err(1, "aligned_alloc");
	length = get_data(data, offset, pattern);

	fd = open_file(path, flags);
	if (mapped) {
		write_mapped(fd, data, length, offset);
		return;
	}
	written = aio ? pwrite_aio(fd, data, length, offset) : pwrite(fd, data, length, offset);
	if (written < 0)
		err(1, "write");
	if (written != length)
		errx(1, "write: only %zd bytes of %zd", written, length);
}

/* Returns how many pages were cached before this attempt. */
static size_t page_out(char *map, size_t pages, unsigned char *cached)
{
	size_t first, end, resident = 0;

	if (mincore(map, pages * PAGE, cached))
		err(1, "mincore");

	/* MADV_PAGEOUT takes only mapped pages.  Reading others would fetch them. */
	for (first = 0; first < pages; first = end + 1) {
		for (end = first; end < pages && (cached[end] & 1); end++)
			resident++;
		if (end > first &&
		    madvise(map + first * PAGE, (end - first) * PAGE, MADV_POPULATE_READ))
			err(1, "MADV_POPULATE_READ");
	}
	if (madvise(map, pages * PAGE, MADV_PAGEOUT))
		err(1, "MADV_PAGEOUT");
	return resident;
}

/* MADV_PAGEOUT empties the LRU batch of its own CPU alone.  One may be off limits. */
static void visit_cpu(int turn)
{
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(turn % sysconf(_SC_NPROCESSORS_ONLN), &cpus);
	sched_setaffinity(0, sizeof(cpus), &cpus);
}

/*
 * Through reclaim, unlike POSIX_FADV_DONTNEED, so that cleancache is offered the
 * pages.  A large folio goes whole, unless it crosses an end of the range or the
 * end of the file: then it is split, if the block size allows.
 */
static void do_evict(const char *path, struct range range)
{
	int tries, fd = open_file(path, O_RDONLY);
	size_t size, first, pages;
	unsigned char *cached;
	char *map;

	if (fsync(fd))
		err(1, "fsync");
	map = map_file(fd, PROT_READ, MADV_RANDOM, &size);
	size = smaller(size, range.end);
	if (range.start >= size)
		errx(1, "%s: the range holds no page", path);
	first = range.start / PAGE;
	pages = (size + PAGE - 1) / PAGE - first;
	cached = malloc(pages);
	if (!cached)
		err(1, "malloc");

	for (tries = 0; page_out(map + first * PAGE, pages, cached); tries++) {
		if (tries == EVICT_TRIES)
			errx(1, "%s: some pages stay cached", path);
		/* A page may be in use, or in another CPU's LRU batch. */
		if (tries) {
			visit_cpu(tries);
			usleep(10000);
		}
	}
}

static uint64_t read_entry(int table, uint64_t index)
{
	uint64_t entry;

	if (pread(table, &entry, sizeof(entry), index * sizeof(entry)) != sizeof(entry))
		err(1, "reading a table of pages in /proc");
	return entry;
}

static void do_folios(const char *path)
{
	int frames = open_file("/proc/self/pagemap", O_RDONLY);
	int flags = open_file("/proc/kpageflags", O_RDONLY);
	size_t size, offset, pages = 0;
	char *map = map_file(open_file(path, O_RDONLY), PROT_READ, MADV_RANDOM, &size);

	for (offset = 0; offset < size; offset += PAGE) {
		unsigned char cached;
		uint64_t frame;

		if (mincore(map + offset, PAGE, &cached))
			err(1, "mincore");
		if (!(cached & 1))
			continue;
		if (madvise(map + offset, PAGE, MADV_POPULATE_READ))
			err(1, "MADV_POPULATE_READ");
		frame = read_entry(frames, (uintptr_t)(map + offset) / PAGE) & FRAME_MASK;
		if (pages && !(read_entry(flags, frame) & 1 << KPF_COMPOUND_TAIL)) {
			printf("%zu\n", pages);
			pages = 0;
		}
		pages++;
	}
	if (pages)
		printf("%zu\n", pages);
}

int main(int argc, char **argv)
{
	if ((argc == 4 || argc == 6) && !strcmp(argv[1], "read"))
		do_read(argv[2], argv[3], parse_range(argv + 4));
	else if ((argc == 5 || argc == 7) && !strcmp(argv[1], "write"))
		do_write(argv[2], argv[3], amount(argv[4]), argv + 5);
	else if ((argc == 3 || argc == 5) && !strcmp(argv[1], "evict"))
		do_evict(argv[2], parse_range(argv + 3));
	else if (argc == 3 && !strcmp(argv[1], "folios"))
		do_folios(argv[2]);
	else
		bad_arguments();
	return 0;
}
