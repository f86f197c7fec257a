// SPDX-License-Identifier: GPL-2.0
/*
 * Changes to the kernel's state, each noted so that fail() can take it back.
 */
#include "pumactl.h"

#include <signal.h>

enum action { WROTE, MADE, REMOVED, LOADED };

static struct change {
	enum action action;
	const char *path, *old_value;
	struct change *earlier;
} *latest;

/* An interrupt waits for the command's end, so it leaves nothing half done. */
static void hold_signals(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGHUP);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGPIPE);
	sigaddset(&signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &signals, NULL);
}

static void note(enum action action, const char *path, const char *old_value)
{
	struct change *change = malloc(sizeof(*change));

	if (!change)
		fail("out of memory");
	*change = (struct change){ action, path, old_value, latest };
	latest = change;
}

/* A value that is there already is not written: some writes end connections. */
int change_value(const char *path, const char *value)
{
	const char *old_value = try_read(path);
	int error;

	if (!old_value)
		return errno;
	if (same(old_value, value))
		return 0;
	hold_signals();
	error = try_write(path, value);
	if (!error)
		note(WROTE, path, old_value);
	return error;
}

int make_peer_folder(const char *folder)
{
	hold_signals();
	if (mkdir(folder, 0755))
		return errno;
	note(MADE, folder, NULL);
	return 0;
}

int remove_peer_folder(const char *folder)
{
	const char *address = try_read(text("%s/address", folder));

	hold_signals();
	if (!address || rmdir(folder))
		return errno;
	note(REMOVED, folder, address);
	return 0;
}

void load_module(void)
{
	if (module_loaded())
		return;
	if (!run_modprobe(true))
		fail("cannot load the puma module");
	note(LOADED, "the loading of the module", NULL);
	need_module();
}

void keep_changes(void)
{
	latest = NULL;
}

static bool undo(const struct change *change)
{
	switch (change->action) {
	case WROTE:
		return !try_write(change->path, change->old_value);
	case MADE:
		return !rmdir(change->path);
	case REMOVED:
		return !mkdir(change->path, 0755) &&
		       !try_write(text("%s/address", change->path), change->old_value);
	default:
		return run_modprobe(false);
	}
}

void undo_changes(void)
{
	while (latest) {
		const struct change *change = latest;

		latest = change->earlier;
		if (!undo(change))
			fprintf(stderr, "pumactl: could not undo: %s\n", printable(change->path));
	}
}
