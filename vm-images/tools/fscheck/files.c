// SPDX-License-Identifier: GPL-2.0
/* The files, in a new folder of their own, and this process's handles on them. */
#include "fscheck.h"

#include <sys/vfs.h>

#define POISON	0xa5

off_t block_size, sector_size;
unsigned char *buffer;

static char *folder;
static char *paths[MAX_FILES];

/* Opened on first use.  Descriptor 0 is taken, so it means none. */
static struct {
	int buffered, direct;
	unsigned char *mapping;
} handles[MAX_FILES];

void *allocate(size_t size, int sharing)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);

	if (memory == MAP_FAILED)
		err(BAD_USAGE, "no memory for %zu bytes", size);
	return memory;
}

static void measure_units(void)
{
	struct statx file;
	struct statfs system;

	if (statfs(folder, &system) || statx(AT_FDCWD, paths[0], 0, STATX_DIOALIGN, &file))
		err(BAD_USAGE, "%s", folder);
	block_size = system.f_bsize;
	sector_size = file.stx_dio_offset_align ?: block_size;
}

void files_init(void)
{
	if (asprintf(&folder, "%s/fscheck.XXXXXX", options.folder) < 0 || !mkdtemp(folder))
		err(BAD_USAGE, "cannot make a folder in %s", options.folder);
	for (int file = 0; file < options.files; file++)
		if (asprintf(&paths[file], "%s/%d", folder, file) < 0 ||
		    mknod(paths[file], S_IFREG | 0600, 0))
			err(BAD_USAGE, "cannot make a file in %s", folder);

	measure_units();
	if (options.file_size < PROBE_BLOCKS * block_size) {
		files_remove();
		errx(BAD_USAGE, "--file-size must be at least %jd with blocks of %jd bytes",
		     PROBE_BLOCKS * block_size, block_size);
	}
	buffer = allocate(options.file_size + PAGE, MAP_PRIVATE);
}

void files_remove(void)
{
	for (int file = 0; file < options.files; file++)
		unlink(paths[file]);
	if (rmdir(folder))
		warn("cannot remove %s", folder);
}

const char *files_folder(void)
{
	return folder;
}

const char *path_of(int file)
{
	return paths[file];
}

/* Make a file that is one hole. */
void create_file(int file, off_t size)
{
	must(mknod(paths[file], S_IFREG | 0600, 0), "mknod");
	must(truncate(paths[file], size), "truncate");
}

static int opened(int *fd, int file, int flags)
{
	if (!*fd)
		*fd = must(open(paths[file], O_RDWR | O_CLOEXEC | flags), "open");
	return *fd;
}

int buffered_fd(int file)
{
	return opened(&handles[file].buffered, file, 0);
}

int direct_fd(int file)
{
	return opened(&handles[file].direct, file, O_DIRECT);
}

unsigned char *map_file(int file, off_t offset, off_t length)
{
	void *mapping = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED,
			     buffered_fd(file), offset);

	must(mapping == MAP_FAILED ? -1 : 0, "mmap");
	return mapping;
}

/* A mapping that lasts through everything that is done to the file, until it is closed. */
unsigned char *kept_mapping(int file, bool create)
{
	if (!handles[file].mapping && create)
		handles[file].mapping = map_file(file, 0, options.file_size);
	return handles[file].mapping;
}

void close_file(int file)
{
	if (handles[file].mapping)
		must(munmap(handles[file].mapping, options.file_size), "munmap");
	if (handles[file].buffered)
		must(close(handles[file].buffered), "close");
	if (handles[file].direct)
		must(close(handles[file].direct), "close");
	memset(&handles[file], 0, sizeof(handles[file]));
}

/* The buffer, with nothing left in it that could pass for the result of a read. */
void *blank_buffer(const struct op *op)
{
	return memset(buffer, POISON, op->length);
}
