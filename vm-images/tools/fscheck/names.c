// SPDX-License-Identifier: GPL-2.0
/* Operations after which a name leads to another inode.  No process has the files open. */
#include "fscheck.h"

#include <libgen.h>
#include <sys/mount.h>

#define BUSY_TRIES	200
#define BUSY_WAIT_US	50000

static char mount_point[PATH_MAX];

/* Two files trade names, and keep their inodes. */
void op_rename(const struct op *op)
{
	const char *first = path_of(op->main.file), *second = path_of(op->other.file);
	char spare[PATH_MAX];

	snprintf(spare, sizeof(spare), "%s.moved", first);
	must(rename(first, spare), "rename");
	must(rename(second, first), "rename");
	must(rename(spare, second), "rename");
	model_swap(op);
}

void op_rename_over(const struct op *op)
{
	must(rename(path_of(op->other.file), path_of(op->main.file)), "rename");
	create_file(op->other.file, 0);
	model_write(op, model_at(op->other.file, 0));
}

/* The new file tends to get the old one's inode number, and must show none of its data. */
void op_recreate(const struct op *op)
{
	must(unlink(path_of(op->main.file)), "unlink");
	create_file(op->main.file, op->main.new_size);
	model_clear(op->main.file);
}

static bool is_mount_point(const char *path)
{
	struct statx status;

	if (statx(AT_FDCWD, path, 0, 0, &status))
		err(BAD_USAGE, "%s", path);
	return status.stx_attributes & STATX_ATTR_MOUNT_ROOT;
}

void find_mount_point(void)
{
	char *path = strdupa(options.folder);

	while (strcmp(path, "/") && !is_mount_point(path))
		path = dirname(path);
	if (!strcmp(path, "/"))
		errx(BAD_USAGE, "--remount: %s is on the root file system", options.folder);
	snprintf(mount_point, sizeof(mount_point), "%s", path);

	/* Or we would keep it busy ourselves. */
	if (chdir("/"))
		err(BAD_USAGE, "/");
}

/* The kernel may drop its last reference to a file a little after asynchronous I/O has ended. */
static void unmount_when_idle(void)
{
	for (int tries = BUSY_TRIES; umount(mount_point); usleep(BUSY_WAIT_US))
		if (errno != EBUSY || !tries--)
			fail("cannot unmount %s: %s", mount_point, strerror(errno));
}

static void mount_again(void)
{
	char *command, said[512] = "";
	FILE *output;

	must(asprintf(&command, "exec 2>&1; %s", options.remount), "asprintf");
	output = popen(command, "r");
	must(output ? 0 : -1, "popen");
	for (size_t length = 0; !feof(output) && !ferror(output);) {
		int letter = fgetc(output);

		if (letter != EOF && length < sizeof(said) - 1)
			said[length++] = letter;
	}
	if (pclose(output) || access(files_folder(), F_OK))
		fail("the --remount command did not mount %s again\n%s", mount_point, said);
	free(command);
}

void op_remount(const struct op *op)
{
	unmount_when_idle();
	mount_again();
}
