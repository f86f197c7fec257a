// SPDX-License-Identifier: GPL-2.0
/*
 * A hypervisor's process, and the files that it has open.
 */
#include "cacolctl.h"

#include <dirent.h>
#include <poll.h>
#include <sys/syscall.h>

struct process open_process(const char *pid)
{
	unsigned long long number;
	struct process process;

	if (!parse_number(pid, &number) || !number || number > INT_MAX)
		fail("'%s' is no process id: give the number of the VM's QEMU", pid);
	process.pid = number;
	process.pidfd = syscall(SYS_pidfd_open, process.pid, 0);
	if (process.pidfd >= 0)
		return process;

	if (errno == ESRCH)
		fail("there is no process %s: give the id of a running QEMU", pid);
	/* Which of the two depends on the kernel's version. */
	if (errno == EINVAL || errno == ENOENT)
		fail("%s is a thread: give its process, the Tgid in /proc/%s/status", pid, pid);
	fail("cannot open process %s: %m", pid);
}

void need_alive(const struct process *process)
{
	struct pollfd exited = { process->pidfd, POLLIN };

	if (poll(&exited, 1, 0) > 0)
		fail("process %d has exited: give the id of a running QEMU", process->pid);
}

/* Returns false for one that does no I/O, or that the process has closed meanwhile. */
static bool read_descriptor(pid_t pid, const char *number, struct descriptor *descriptor)
{
	const char *link = text(PROC "/%d/fd/%s", pid, number), *line;
	char *info = read_file(text(PROC "/%d/fdinfo/%s", pid, number), NULL);
	char target[PATH_MAX];
	ssize_t length;
	long flags;

	length = info ? readlink(link, target, sizeof(target)) : -1;
	if (length < 0 && errno == EACCES)
		cannot_use(link);
	line = length < 0 ? NULL : strstr(info, "flags:");
	flags = line ? strtol(line + strlen("flags:"), NULL, 8) : O_PATH;
	free(info);
	if (flags & O_PATH || stat(link, &descriptor->file))
		return false;

	descriptor->link = link;
	descriptor->target = text("%.*s", (int)length, target);
	descriptor->direct = flags & O_DIRECT;
	return true;
}

const struct descriptor *list_descriptors(const struct process *process)
{
	const char *folder = text(PROC "/%d/fd", process->pid);
	struct descriptor *list, *next;
	struct dirent **entries;
	int count = scandir(folder, &entries, NULL, NULL);

	if (count < 0 && errno != ENOENT && errno != ESRCH)
		cannot_use(folder);
	list = new_list(count < 0 ? 0 : count, sizeof(*list));
	next = list;
	for (int i = 0; i < count; i++)
		if (isdigit((unsigned char)*entries[i]->d_name))
			next += read_descriptor(process->pid, entries[i]->d_name, next);

	/* If it lives now, its id cannot have been another's in between. */
	need_alive(process);
	return list;
}
