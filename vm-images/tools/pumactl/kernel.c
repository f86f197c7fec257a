// SPDX-License-Identifier: GPL-2.0
/*
 * The files of configfs and sysfs, and the module behind them.
 */
#include "pumactl.h"

#include <dirent.h>
#include <spawn.h>
#include <sys/wait.h>

/* A file's text without the blanks around it, or NULL and errno. */
char *try_read(const char *path)
{
	int error, fd = open(path, O_RDONLY | O_CLOEXEC);
	char buffer[8192];
	ssize_t length;

	if (fd < 0)
		return NULL;
	length = read(fd, buffer, sizeof(buffer));
	error = errno;
	close(fd);
	errno = error;
	return length < 0 ? NULL : trim(text("%.*s", (int)length, buffer));
}

char *read_value(const char *path)
{
	char *value = try_read(path);

	if (!value)
		fail("cannot read %s: %m", path);
	return value;
}

/* Returns 0 or an errno. */
int try_write(const char *path, const char *value)
{
	int error, fd = open(path, O_WRONLY | O_TRUNC | O_CLOEXEC);
	const char *line;

	if (fd < 0)
		return errno;
	line = text("%s\n", value);
	error = write(fd, line, strlen(line)) < 0 ? errno : 0;
	close(fd);
	return error;
}

static int is_entry(const struct dirent *entry)
{
	return !same(entry->d_name, ".") && !same(entry->d_name, "..");
}

/* The names in order, and then NULL. */
char **list_folder(const char *path)
{
	struct dirent **entries;
	int count = scandir(path, &entries, is_entry, alphasort);
	char **names = count < 0 ? NULL : calloc(count + 1, sizeof(*names));

	if (!names)
		fail("cannot list %s: %m", path);
	for (int i = 0; i < count; i++)
		names[i] = entries[i]->d_name;
	return names;
}

bool module_loaded(void)
{
	if (!access(PEERS, F_OK))
		return true;
	if (!access(ROOT "/sys/module/puma", F_OK))
		fail("configfs is not mounted: run `mount -t configfs none " CONFIGFS "`");
	return false;
}

void need_module(void)
{
	if (!module_loaded())
		fail("the puma module is not loaded: run `pumactl start` or `modprobe puma`");
}

void need_root(void)
{
	if (geteuid())
		fail("only root can change PUMA");
}

/* If it fails, the reason is on standard error. */
bool run_modprobe(bool load)
{
	static char *const loading[] = { "modprobe", "puma", NULL };
	static char *const unloading[] = { "modprobe", "-r", "puma", NULL };
	int status, error;
	pid_t child;

	error = posix_spawnp(&child, "modprobe", NULL, NULL, load ? loading : unloading, environ);
	if (error) {
		fprintf(stderr, "pumactl: cannot run modprobe: %s\n", strerror(error));
		return false;
	}
	return waitpid(child, &status, 0) == child && !status;
}
