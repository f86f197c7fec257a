// SPDX-License-Identifier: GPL-2.0
/*
 * The kernel's files, and the requests of /dev/cacol.
 */
#include "cacolctl.h"

#include <stdint.h>
#include <sys/ioctl.h>

/* As in the series' <linux/cacol.h>, which the machine that builds this need not have. */
struct request {
	int32_t pidfd, fd;
	uint32_t flags, reserved;
};

#define REGISTER	_IOW(0xCB, 0x20, struct request)
#define UNREGISTER	_IOW(0xCB, 0x21, struct request)
#define SHARED		1

static int device = -1;

/* A whole file and then a NUL, or NULL and errno.  @length may be NULL. */
char *read_file(const char *path, size_t *length)
{
	int error, fd = open(path, O_RDONLY | O_CLOEXEC);
	size_t size = 0, room = 0;
	char *data = NULL;
	ssize_t more;

	if (fd < 0)
		return NULL;
	do {
		if (size == room) {
			room = 2 * room + BUFSIZ;
			data = realloc(data, room);
			if (!data)
				fail("out of memory");
		}
		more = read(fd, data + size, room - size);
		size += more > 0 ? more : 0;
	} while (more > 0);
	error = errno;
	close(fd);
	errno = error;
	data[size] = '\0';
	if (length)
		*length = size;
	return more ? NULL : data;
}

/* Explains errno, for one of Cacol's own files. */
_Noreturn void cannot_use(const char *path)
{
	int error = errno;

	if (error == EACCES || error == EPERM)
		fail("no permission to use %s: run this as root", path);
	if (error != ENOENT)
		fail("cannot use %s: %s", path, strerror(error));
	if (access(LISTING, F_OK) && access(SYSFS, F_OK))
		fail("this kernel has no Cacol: boot one with CONFIG_CACOL");
	fail("%s is missing: run this on the host itself, with /dev, /proc and /sys mounted", path);
}

void open_device(void)
{
	device = open(DEVICE, O_RDWR | O_CLOEXEC);
	if (device < 0)
		cannot_use(DEVICE);
}

static int send_request(unsigned long code, struct request request)
{
	return ioctl(device, code, &request) ? errno : 0;
}

int request_register(const struct process *process, int fd, bool shared)
{
	return send_request(REGISTER, (struct request){ process->pidfd, fd, shared ? SHARED : 0 });
}

int request_unregister(const struct process *process, int fd)
{
	return send_request(UNREGISTER, (struct request){ process->pidfd, fd });
}
