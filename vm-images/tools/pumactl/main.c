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

static const struct command {
	const char *name, *arguments, *purpose;
	void (*run)(char **words, bool flag);
	int least, most, needs;
	const char *flag;
} commands[] = {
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

static void print_usage(FILE *stream)
{
	fputs("usage: pumactl COMMAND\n\n", stream);
	for (const struct command *command = commands; command->name; command++)
		fprintf(stream, "  %-28s%s\n", text("%s %s", command->name, command->arguments),
			command->purpose);
	fputs("\nSee pumactl(8).\n", stream);
}

/* Takes the command's one or two words off @words. */
static const struct command *find_command(char ***words)
{
	const char *one = (*words)[0];
	const char *two = one && (*words)[1] ? text("%s %s", one, (*words)[1]) : NULL;

	for (const struct command *command = commands; command->name; command++) {
		bool is_two = strchr(command->name, ' ');

		if (same(command->name, is_two ? two : one)) {
			*words += 1 + is_two;
			return command;
		}
	}
	print_usage(stderr);
	exit(2);
}

/* Leaves only the arguments in @words, and tells whether the flag was among them. */
static bool take_flag(const struct command *command, char **words)
{
	bool flag = false, wrong = false, options = true;
	int count = 0;

	for (char **word = words; *word; word++) {
		if (!options || strncmp(*word, "--", 2))
			words[count++] = *word;
		else if (same(*word, "--"))
			options = false;
		else if (same(*word, command->flag))
			flag = true;
		else
			wrong = true;
	}
	words[count] = NULL;
	if (wrong || count < command->least || count > command->most) {
		fprintf(stderr, "usage: pumactl %s %s\n", command->name, command->arguments);
		exit(2);
	}
	return flag;
}

int main(int argc, char **argv)
{
	const struct command *command;
	char **words = argv + 1;
	bool flag;

	if (same(*words, "--help") || same(*words, "-h") || same(*words, "help")) {
		print_usage(stdout);
		return 0;
	}
	command = find_command(&words);
	flag = take_flag(command, words);
	if (command->needs & PRIVILEGE)
		need_root();
	if (command->needs & LOADED)
		need_module();
	command->run(words, flag);
	if (fflush(stdout) || ferror(stdout))
		fail("cannot write the output: %m");
	return 0;
}
