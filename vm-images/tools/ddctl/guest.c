// SPDX-License-Identifier: GPL-2.0
/*
 * Changes to a cgroup's pool, and why the kernel may refuse them.
 */
#include "ddctl.h"

void need_pools(void)
{
	if (!access(CGROUPS "/memory.cleancache.stat", F_OK))
		return;
	if (access(CLEANCACHE, F_OK))
		fail("this kernel has no cleancache: boot one with CONFIG_CLEANCACHE");
	fail("%s has no pools: they need cgroup v2 there, with its memory controller", CGROUPS);
}

static bool is_below(const char *path, const char *folder)
{
	size_t length = strlen(folder);

	return !strncmp(path, folder, length) && (!path[length] || path[length] == '/');
}

/* A cgroup is named as in /proc/PID/cgroup, with or without the first slash, or by its folder. */
static const char *folder_of(const char *cgroup)
{
	const char *mount = &CGROUPS[strlen(ROOT)];
	const char *name = cgroup + (is_below(cgroup, mount) ? strlen(mount) : 0);
	const char *folder = text(CGROUPS "/%s", name);
	struct stat file;

	/* An empty one is more likely an unset variable than the root. */
	if (!*cgroup || strstr(text("/%s/", name), "/../"))
		fail("'%s' cannot name a cgroup: use its path from the root, which is /", cgroup);
	if (stat(text("%s/.", folder), &file)) {
		if (errno != ENOENT && errno != ENOTDIR)
			cannot_use(folder);
		fail("there is no cgroup %s in %s", cgroup, CGROUPS);
	}
	if (access(text("%s/memory.cleancache.stat", folder), F_OK))
		fail("cgroup %s has no memory controller: write +memory to its parent's %s", cgroup,
		     "cgroup.subtree_control");
	return folder;
}

static const char *file_of(const char *cgroup, const char *name)
{
	return text("%s/memory.cleancache.%s", folder_of(cgroup), name);
}

static const char *why_refused(int error)
{
	switch (error) {
	case EPERM:
		return "that needs CAP_SYS_RESOURCE, outside any user namespace";
	case ENOSPC:
		return text("this machine has %d pools already, which is the most", MAX_POOLS);
	case ENODEV:
		return "the cgroup is being removed";
	default:
		return strerror(error);
	}
}

static void configure(const char *cgroup, const char *name, const char *value)
{
	int error = write_value(file_of(cgroup, name), value);

	if (error)
		fail("cannot set the %s of %s: %s", name, cgroup, why_refused(error));
}

void set_pool_weight(const char *cgroup, const char *weight)
{
	configure(cgroup, "weight", text("%u", parse_weight(weight)));
}

void set_pool_store(const char *cgroup, const char *store)
{
	configure(cgroup, "store", checked_store(store));
}

void destroy_pool(const char *cgroup)
{
	const char *path = file_of(cgroup, "weight");
	int error;

	if (same(read_value(path), "inherit"))
		fail("cgroup %s has no pool of its own: see `ddctl pool list`", cgroup);
	error = write_value(path, "inherit");
	if (error == EINVAL)
		fail("the root cgroup's pool cannot be destroyed: give it weight 0 instead");
	if (error)
		fail("cannot destroy the pool of %s: %s", cgroup, why_refused(error));
}

static const char *why_not_migrated(int error)
{
	const char *backend = read_value(CLEANCACHE "/backend");

	if (error != EOPNOTSUPP)
		return why_refused(error);
	if (same(backend, "doubledecker") || same(backend, "none"))
		return "cleancache does not store this file, or any on its file system";
	return text("cleancache's backend is %s, which has no pools", backend);
}

static int open_regular(const char *path)
{
	struct stat file;
	int fd;

	/* Merely to open a device or a FIFO can have effects. */
	if (!stat(path, &file) && !S_ISREG(file.st_mode))
		fail("cannot migrate %s: it is not a regular file", path);
	fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	if (fd < 0)
		fail("cannot migrate %s: %m", path);
	return fd;
}

void migrate_files(const char *cgroup, char **paths)
{
	const char *control = file_of(cgroup, "migrate");

	for (; *paths; paths++) {
		int fd = open_regular(*paths), error = write_value(control, text("%d", fd));

		if (error)
			fail("cannot migrate %s: %s", *paths, why_not_migrated(error));
		close(fd);
	}
}
