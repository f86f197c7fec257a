// SPDX-License-Identifier: GPL-2.0
/*
 * Linked into cacolctl with --wrap, this makes a plain file act as /dev/cacol.
 *
 * Each request that succeeds adds a line to the file.  One for the image with the
 * inode number $REFUSE, which is 0 for all images, fails with $ERRNO.
 */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

int __wrap_ioctl(int device, unsigned long code, const int32_t *request)
{
	const char *refused = getenv("REFUSE");
	struct stat image = {};

	if (request[1] != -1 && fstat(request[1], &image))
		return -1;
	if (refused && strtoull(refused, NULL, 10) == image.st_ino) {
		errno = atoi(getenv("ERRNO"));
		return -1;
	}
	dprintf(device, "%s %ju\n", _IOC_NR(code) == 0x21 ? "unregister" :
		request[2] ? "share" : "register", (uintmax_t)image.st_ino);
	return 0;
}
