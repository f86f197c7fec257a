// SPDX-License-Identifier: GPL-2.0
/*
 * Registers a process's images: all of them, or none.
 */
#include "cacolctl.h"

#include <signal.h>

struct image {
	const char *path;
	struct stat file;
	int fd;
};

/* What a failure must take back */
static struct process owner;
static struct image *images;
static int nr_registered;

void undo_registrations(void)
{
	while (nr_registered)
		request_unregister(&owner, images[--nr_registered].fd);
}

static void open_image(struct image *image)
{
	const char *path = image->path;

	/* Merely opening a device or a pipe can have effects. */
	if (stat(path, &image->file))
		fail("cannot find %s: %m: give the path of the VM's disk image", path);
	if (!S_ISREG(image->file.st_mode))
		fail("%s is %s: give the path of the VM's disk image", path,
		     S_ISDIR(image->file.st_mode) ? "a directory" : "not a regular file");
	image->fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	if (image->fd < 0 || fstat(image->fd, &image->file))
		fail("cannot open %s: %m", path);
}

/* The kernel sees only our descriptor, and takes our word for the hypervisor's. */
static void check_in_use(const struct image *image, const struct descriptor *descriptor)
{
	bool found = false;

	for (; descriptor->link; descriptor++) {
		if (!same_file(&descriptor->file, &image->file))
			continue;
		if (descriptor->direct)
			fail("%s has %s open with O_DIRECT, past the cache: %s", described(owner.pid),
			     image->path, "give that disk cache=writeback");
		found = true;
	}
	if (!found)
		fail("%s does not have %s open: see `ls -l /proc/%d/fd` for its images",
		     described(owner.pid), image->path, owner.pid);
}

static _Noreturn void fail_as_taken(const struct image *image)
{
	const struct registration *other;
	struct stat file;

	for (other = read_listing(); other->path; other++)
		if (!stat(other->path, &file) && same_file(&file, &image->file))
			break;
	if (other->shared)
		fail("%s is a shared image of %s: add --shared", image->path,
		     described(other->pid));
	/* It may have done so under a name that has gone since. */
	fail("%s is registered by %s: unregister it there, or use --shared for both", image->path,
	     other->path ? described(other->pid) : "another process");
}

static _Noreturn void fail_as_refused(const struct image *image, int error)
{
	need_alive(&owner);
	switch (error) {
	case EEXIST:
		fail("%s is already registered by %s: to change that, unregister it first",
		     image->path, described(owner.pid));
	case EBUSY:
		fail_as_taken(image);
	case ENODEV:
		fail("%s has no page cache over a disk, as on tmpfs or DAX: move it to ext4 or XFS",
		     image->path);
	case EOPNOTSUPP:
		fail("the multi-generational LRU is on: write n to /sys/kernel/mm/lru_gen/enabled");
	case EPERM:
		errno = error;
		cannot_use(DEVICE);
	default:
		fail("cannot register %s: %s", image->path, strerror(error));
	}
}

void register_images(const struct process *process, char **paths, bool shared)
{
	const struct descriptor *descriptors = list_descriptors(process);
	int count = 0, error;
	sigset_t signals;

	while (paths[count])
		count++;
	owner = *process;
	images = new_list(count, sizeof(*images));
	for (int i = 0; i < count; i++) {
		images[i].path = paths[i];
		open_image(&images[i]);
		check_in_use(&images[i], descriptors);
		for (int earlier = 0; earlier < i; earlier++)
			if (same_file(&images[earlier].file, &images[i].file))
				fail("%s and %s are the same file: name it once", paths[earlier],
				     paths[i]);
	}

	/* From here to the exit, so that an interruption cannot leave half of them. */
	sigfillset(&signals);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	for (; nr_registered < count; nr_registered++) {
		error = request_register(process, images[nr_registered].fd, shared);
		if (error)
			fail_as_refused(&images[nr_registered], error);
	}
	nr_registered = 0;
}
