// SPDX-License-Identifier: GPL-2.0
/*
 * pumactl sets PUMA up and shows its state.  See pumactl.8.
 *
 *   service.c   starts and stops PUMA, from a file that config.c reads
 *   settings.c  checks and applies settings; network.c addresses; key.c the key
 *   change.c    undoes a command that fails, through the files of kernel.c
 *   status.c    gathers what table.c and json.c print
 */
#include "pumactl.h"

#include "../commands.h"

static void do_key_new(char **words, bool force)
{
	make_key(words[0] ?: KEY_FILE, force);
}

static void do_key_load(char **words, bool flag)
{
	load_key(read_key(words[0] ?: KEY_FILE));
}

static void do_key_unload(char **words, bool flag)
{
	load_key("");
}

static void do_peer_add(char **words, bool flag)
{
	const char *name = words[0], *address = checked_address(words[1]), *old_address;

	check_peer_name(name);
	old_address = peer_address(name);
	if (old_address && *old_address && !same(old_address, address))
		fail("peer '%s' exists, at %s: remove it first", printable(name), old_address);
	need_key();
	set_peer(name, address);
	enable_cleancache();
}

static void do_peer_remove(char **words, bool flag)
{
	check_peer_name(words[0]);
	remove_peer(words[0]);
}

static void set(const char *name, const char *value)
{
	const struct setting *setting = find_setting(name, NULL);

	value = checked_value(setting, value);
	if (setting->kind == ADDRESS && *value)
		need_key();
	apply_setting(setting, value);
}

static void do_lend(char **words, bool flag)
{
	set("listen", words[0]);
}

static void do_set(char **words, bool flag)
{
	set(words[0], words[2] ? text("%s %s", words[1], words[2]) : words[1]);
}

static void do_get(char **words, bool flag)
{
	if (words[0]) {
		print_setting(NULL, current_value(find_setting(words[0], NULL)));
		return;
	}
	for (int i = 0; i < NR_SETTINGS; i++)
		print_setting(settings[i].name, current_value(&settings[i]));
}

static void do_status(char **words, bool json)
{
	struct status status;

	read_status(&status);
	if (json)
		print_json(&status);
	else
		print_table(&status);
}

static void do_check(char **words, bool flag)
{
	check(words[0] ?: CONFIG_FILE);
}

static void do_start(char **words, bool flag)
{
	start(words[0] ?: CONFIG_FILE);
}

static void do_stop(char **words, bool flag)
{
	stop();
}

/* What a command needs. */
enum { LOADED = 1, PRIVILEGE = 2, BOTH = LOADED | PRIVILEGE };

static const struct command commands[] = {
	{ "start", "[FILE]", "load PUMA and apply " CONFIG_FILE, do_start, 0, 1, PRIVILEGE },
	{ "stop", "", "end all borrowing and lending, and unload", do_stop, 0, 0, PRIVILEGE },
	{ "check", "[FILE]", "check that file and the key", do_check, 0, 1 },
	{ "status", "[--json]", "show hits, memory and peers", do_status, 0, 0, LOADED, "--json" },
	{ "key new", "[--force] [FILE]", "make " KEY_FILE, do_key_new, 0, 1, 0, "--force" },
	{ "key load", "[FILE]", "give that key to the module", do_key_load, 0, 1, BOTH },
	{ "key unload", "", "take the key from the module", do_key_unload, 0, 0, BOTH },
	{ "peer add", "NAME ADDRESS:PORT", "borrow from a lender", do_peer_add, 2, 2, BOTH },
	{ "peer remove", "NAME", "stop borrowing from it", do_peer_remove, 1, 1, BOTH },
	{ "lend", "ADDRESS:PORT|off", "lend at an address, or stop", do_lend, 1, 1, BOTH },
	{ "get", "[NAME]", "show a setting, or all", do_get, 0, 1, LOADED },
	{ "set", "NAME VALUE", "change a setting", do_set, 2, 3, BOTH },
	{}
};

int main(int argc, char **argv)
{
	struct call call = parse_call("pumactl", commands, argv + 1);

	if (call.command->needs & PRIVILEGE)
		need_root();
	if (call.command->needs & LOADED)
		need_module();
	run_call(&call);
	return 0;
}
