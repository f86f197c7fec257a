// SPDX-License-Identifier: GPL-2.0
/*
 * Does to an image what a hypervisor might, for the tests of Cacol.
 *
 *   mock-qemu hold THREADS -name NAME FILE...
 *   mock-qemu read ROUTE FILE OFFSET LENGTH PIECE STRIDE TIMES [BUSY]
 *   mock-qemu bad-requests FILE
 *
 * "hold" prints the id of a new process that has the files open.  SIGTERM makes
 * that exit, SIGUSR1 ends only its first thread, and SIGUSR2 closes the files.
 *
 * "read" copies PIECE bytes of every STRIDE to standard output, TIMES times each.
 * ROUTE is pread, random (with no readahead), splice or sendfile.  The first
 * page of the file BUSY is copied before each piece, so that it is never idle.
 *
 * "bad-requests" prints what /dev/cacol says to each of a list of them.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../vm-images/tools/arguments.h"

#define MAX_PIECE	(1 << 20)
#define MAX_FILES	16
#define CLOSED		999

struct request {
	int32_t pidfd, fd;
	uint32_t flags, reserved;
};

#define REGISTER	_IOW(0xCB, 0x20, struct request)
#define UNREGISTER	_IOW(0xCB, 0x21, struct request)

static void bad_arguments(void)
{
	errx(2, "wrong arguments");
}

static void *idle(void *unused)
{
	for (;;)
		pause();
	return NULL;
}

static void hold(int threads, char **paths)
{
	int fds[MAX_FILES], count = 0, signal;
	pthread_t thread;
	sigset_t signals;
	pid_t child;

	while (*paths && count < MAX_FILES)
		fds[count++] = open_file(*paths++, O_RDWR);
	sigfillset(&signals);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	child = fork();
	if (child < 0)
		err(1, "fork");
	if (child) {
		printf("%d\n", child);
		return;
	}

	for (int fd = 0; fd <= STDERR_FILENO; fd++)
		close(fd);
	while (--threads)
		if (pthread_create(&thread, NULL, idle, NULL))
			exit(1);
	while (!sigwait(&signals, &signal) && signal != SIGTERM) {
		if (signal == SIGUSR1)
			syscall(SYS_exit, 0);
		while (signal == SIGUSR2 && count)
			close(fds[--count]);
	}
}

/* Returns how many bytes have gone to standard output. */
static ssize_t copy(const char *route, int fd, off_t offset, size_t length)
{
	static char buffer[MAX_PIECE];
	ssize_t size;

	if (!strcmp(route, "sendfile"))
		return sendfile(STDOUT_FILENO, fd, &offset, length);
	if (!strcmp(route, "splice"))
		return splice(fd, &offset, STDOUT_FILENO, NULL, length, 0);
	size = pread(fd, buffer, length, offset);
	return size > 0 ? write(STDOUT_FILENO, buffer, size) : size;
}

static void copy_all(const char *route, int fd, off_t offset, off_t end)
{
	for (ssize_t size; offset < end; offset += size) {
		size = copy(route, fd, offset, end - offset);
		if (size <= 0)
			err(1, "%s at %jd", route, (intmax_t)offset);
	}
}

static void read_pieces(const char *route, const char *path, char **figures, const char *busy)
{
	off_t at = number(figures[0], 0, INT64_MAX), end = at + number(figures[1], 1, INT32_MAX);
	off_t piece = number(figures[2], 1, MAX_PIECE), stride = number(figures[3], 1, INT32_MAX);
	int times = number(figures[4], 1, INT32_MAX), fd = open_file(path, O_RDONLY);
	int busy_fd = busy ? open_file(busy, O_RDONLY) : -1;

	if (!strcmp(route, "random") && posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM))
		errx(1, "POSIX_FADV_RANDOM was refused");
	for (; at < end; at += stride) {
		if (busy)
			copy_all(route, busy_fd, 0, getpagesize());
		for (int time = 0; time < times; time++)
			copy_all(route, fd, at, MIN(at + piece, end));
	}
}

static void try(const char *name, unsigned long code, const struct request *request)
{
	int device = open_file("/dev/cacol", O_RDWR);

	printf("%s %d\n", name, ioctl(device, code, request) ? errno : 0);
	close(device);
}

static void try_exited(int image)
{
	struct request request = { .fd = image };
	pid_t child = fork();
	siginfo_t info;

	if (!child)
		_exit(0);
	request.pidfd = syscall(SYS_pidfd_open, child, 0);
	waitid(P_PID, child, &info, WEXITED | WNOWAIT);
	try("zombie", REGISTER, &request);
	waitid(P_PID, child, &info, WEXITED);
	try("reaped", REGISTER, &request);
}

static void bad_requests(const char *path)
{
	int self = syscall(SYS_pidfd_open, getpid(), 0), image = open_file(path, O_RDONLY);
	int direct = open_file(path, O_RDONLY | O_DIRECT), name = open_file(path, O_PATH);
	const struct request good = { self, image };

	try("unknown-code", _IOW(0xCB, 0x22, struct request), &good);
	try("wrong-size", _IOW(0xCB, 0x20, int), &good);
	try("no-request", REGISTER, NULL);
	try("unknown-flag", REGISTER, &(struct request){ self, image, 2 });
	try("reserved", REGISTER, &(struct request){ self, image, 0, 1 });
	try("closed-pidfd", REGISTER, &(struct request){ CLOSED, image });
	try("file-as-pidfd", REGISTER, &(struct request){ image, image });
	try("closed-image", REGISTER, &(struct request){ self, CLOSED });
	try("all-images", REGISTER, &(struct request){ self, -1 });
	try("path-only", REGISTER, &(struct request){ self, name });
	try("direct", REGISTER, &(struct request){ self, direct });
	try("pidfd-as-image", REGISTER, &(struct request){ self, self });
	try("folder", REGISTER, &(struct request){ self, open_file("/data", O_RDONLY) });
	try("disk", REGISTER, &(struct request){ self, open_file("/dev/vdc", O_RDONLY) });
	try("proc-file", REGISTER, &(struct request){ self, open_file("/proc/cacol", O_RDONLY) });
	try_exited(image);
	try("unregister-none", UNREGISTER, &good);

	try("register", REGISTER, &good);
	try("unregister-flag", UNREGISTER, &(struct request){ self, image, 1 });
	try("unregister-closed", UNREGISTER, &(struct request){ self, -2 });
	try("unregister-other", UNREGISTER, &(struct request){ self, self });
	try("unregister", UNREGISTER, &good);
}

int main(int argc, char **argv)
{
	if (argc >= 5 && !strcmp(argv[1], "hold"))
		hold(number(argv[2], 1, 64), argv + 5);
	else if ((argc == 9 || argc == 10) && !strcmp(argv[1], "read"))
		read_pieces(argv[2], argv[3], argv + 4, argv[9]);
	else if (argc == 3 && !strcmp(argv[1], "bad-requests"))
		bad_requests(argv[2]);
	else
		bad_arguments();
	return 0;
}
