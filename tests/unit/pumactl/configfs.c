// SPDX-License-Identifier: GPL-2.0
/*
 * Linked into pumactl with --wrap, this makes plain folders act as configfs.
 *
 * A peer's folder comes and goes with its address.  A write of the line $REFUSE
 * fails with $ERRNO, and the user is root unless $EUID says otherwise.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int __real_open(const char *path, int flags, mode_t mode);
int __real_mkdir(const char *path, mode_t mode);
int __real_rmdir(const char *path);
ssize_t __real_write(int fd, const void *data, size_t length);

static const char *address_of(const char *peer)
{
	static char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/address", peer);
	return path;
}

/* An attribute keeps its value until a write succeeds. */
int __wrap_open(const char *path, int flags, mode_t mode)
{
	return __real_open(path, flags & ~O_TRUNC, mode);
}

ssize_t __wrap_write(int fd, const void *data, size_t length)
{
	const char *refused = getenv("REFUSE");

	if (refused && length == strlen(refused) + 1 && !memcmp(data, refused, length - 1)) {
		errno = atoi(getenv("ERRNO"));
		return -1;
	}
	return ftruncate(fd, 0) ?: __real_write(fd, data, length);
}

int __wrap_mkdir(const char *path, mode_t mode)
{
	int result = __real_mkdir(path, mode);

	return result || !strstr(path, "/peers/") ? result : close(creat(address_of(path), 0644));
}

int __wrap_rmdir(const char *path)
{
	unlink(address_of(path));
	return __real_rmdir(path);
}

uid_t __wrap_geteuid(void)
{
	return atoi(getenv("EUID") ?: "0");
}
