// SPDX-License-Identifier: GPL-2.0
/*
 * A file's bytes follow from its key and their offset alone.  So threads that
 * race to write one place write the same, and a reader needs no lock to check.
 */
#include "flowrun.h"

#include <ftw.h>

#define WORD	8
/* A read is checked at its start and once in each sector. */
#define SECTOR	512

static unsigned char byte_at(uint64_t key, off_t offset)
{
	return mix(key, offset / WORD) >> offset % WORD * 8;
}

void content_make(uint64_t key, off_t offset, unsigned char *data, size_t length)
{
	size_t i = 0;

	for (; i < length && (offset + i) % WORD; i++)
		data[i] = byte_at(key, offset + i);
	for (; i + WORD <= length; i += WORD) {
		uint64_t word = htole64(mix(key, (offset + i) / WORD));

		memcpy(data + i, &word, WORD);
	}
	for (; i < length; i++)
		data[i] = byte_at(key, offset + i);
}

/* Return the offset of a wrong byte, or -1.  With holes, any byte may be zero. */
off_t content_check(uint64_t key, off_t offset, const unsigned char *data, size_t length,
		    bool holes)
{
	for (size_t i = 0; i < length; i += SECTOR - (offset + i) % SECTOR) {
		uint64_t word = htole64(mix(key, (offset + i) / WORD));

		if (i + WORD <= length && !memcmp(data + i, &word, WORD))
			continue;
		for (size_t at = i; at < MIN(i + WORD, length); at++)
			if (data[at] != byte_at(key, offset + at) && (data[at] || !holes))
				return offset + at;
	}
	return -1;
}

void content_write(const char *path, int flags, uint64_t key, off_t size)
{
	static unsigned char data[MIB];
	int fd = open(path, O_WRONLY | flags, 0644);
	ssize_t done;

	if (fd < 0)
		fail("%s: %m", path);
	for (off_t offset = 0; offset < size; offset += done) {
		size_t length = MIN(size - offset, MIB);

		content_make(key, offset, data, length);
		done = write(fd, data, length);
		if (done < 0)
			fail("%s: %m", path);
	}
	if (close(fd))
		fail("%s: %m", path);
}

static uint64_t replacing_seed;

static int replace(const char *path, const struct stat *about, int type, struct FTW *where)
{
	if (type == FTW_F && S_ISREG(about->st_mode))
		content_write(path, 0, mix_text(replacing_seed, path), about->st_size);
	return 0;
}

/* In place, so that the files keep their blocks. */
void content_replace_all(uint64_t seed)
{
	replacing_seed = seed;
	if (nftw(".", replace, 64, FTW_PHYS))
		fail("listing the files: %m");
}
