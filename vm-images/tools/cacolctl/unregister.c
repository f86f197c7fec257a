// SPDX-License-Identifier: GPL-2.0
/*
 * Unregisters images.  The kernel knows one by a descriptor, and its name may have gone.
 */
#include "cacolctl.h"

#include <libgen.h>

/* What the kernel appends to the last name of a file that has lost it */
#define DELETED	" (deleted)"

/* Returns false if there is no such registration. */
static bool unregister_fd(const struct process *process, int fd)
{
	errno = request_unregister(process, fd);
	if (errno == EPERM)
		cannot_use(DEVICE);
	if (errno && errno != ENOENT)
		fail("cannot unregister: %m");
	return !errno;
}

static bool unregister_file(const struct process *process, const char *path)
{
	struct stat file;
	bool done;
	int fd;

	if (stat(path, &file) || !S_ISREG(file.st_mode))
		return false;
	fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	if (fd < 0)
		fail("cannot open %s: %m", path);
	done = unregister_fd(process, fd);
	close(fd);
	return done;
}

/* As realpath(), but only the first part of @path need exist. */
static const char *absolute(const char *path)
{
	const char *real = realpath(path, NULL), *folder = dirname(text("%s", path));

	if (real || same(folder, path))
		return real ?: path;
	folder = absolute(folder);
	return text("%s/%s", same(folder, "/") ? "" : folder, basename(text("%s", path)));
}

/* @name is the kernel's for it, with or without the suffix. */
static bool was_called(const char *deleted, const char *name)
{
	return same(deleted, name) || same(deleted, text("%s" DELETED, name));
}

/* A deleted file can still be opened through the descriptor of a process that has it. */
static bool unregister_deleted(const struct process *process, const char *name)
{
	for (const struct descriptor *held = list_descriptors(process); held->link; held++)
		if (was_called(held->target, name) && unregister_file(process, held->link))
			return true;
	return false;
}

/* One that has been closed as well can only go with all the others. */
static bool unregister_closed(const struct process *process, const char *name)
{
	bool found = false;
	int count = 0;

	for (const struct registration *image = read_listing(); image->path; image++) {
		if (image->pid != process->pid)
			continue;
		found |= was_called(image->path, name);
		count++;
	}
	if (found && count > 1)
		fail("%s is deleted and closed: run `cacolctl unregister %d`, and %s", name,
		     process->pid, "register the other images again");
	return found && unregister_fd(process, ALL_IMAGES);
}

void unregister_images(const struct process *process, char **paths)
{
	need_alive(process);
	if (!*paths && !unregister_fd(process, ALL_IMAGES))
		fail("%s has no registered image: see `cacolctl status`", described(process->pid));

	for (; *paths; paths++) {
		const char *name = absolute(*paths);

		if (!unregister_file(process, *paths) && !unregister_deleted(process, name) &&
		    !unregister_closed(process, name))
			fail("%s has not registered %s: see `cacolctl status` for its images' names",
			     described(process->pid), *paths);
	}
}
