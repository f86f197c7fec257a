// SPDX-License-Identifier: GPL-2.0
/*
 * Linked into a tool with --wrap, this makes plain files refuse a value as the kernel's do:
 * every write() fails with $ERRNO, if that is set.  The C library's own writes are not wrapped.
 */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

ssize_t __real_write(int fd, const void *data, size_t size);

ssize_t __wrap_write(int fd, const void *data, size_t size)
{
	const char *error = getenv("ERRNO");

	if (!error)
		return __real_write(fd, data, size);
	errno = atoi(error);
	return -1;
}
