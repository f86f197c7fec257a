// SPDX-License-Identifier: GPL-2.0
/*
 * cacolctl tells Cacol which files are disk images, and shows its state.  See cacolctl.8.
 *
 *   register.c  checks images and registers them; unregister.c finds them again
 *   process.c   knows which files a hypervisor has open, and name.c what it is called
 *   kernel.c    makes the requests, and listing.c parses /proc/cacol
 *   status.c    gathers what table.c and json.c print
 */
#include "cacolctl.h"

#include "../commands.h"

_Noreturn void fail(const char *format, ...)
{
	va_list arguments;
	char *message;

	va_start(arguments, format);
	if (vasprintf(&message, format, arguments) < 0)
		message = NULL;
	va_end(arguments);
	undo_registrations();
	fprintf(stderr, "cacolctl: %s\n", message ? printable(message) : "out of memory");
	exit(1);
}

static void do_register(char **words, bool shared)
{
	struct process process = open_process(words[0]);

	register_images(&process, words + 1, shared);
}

static void do_unregister(char **words, bool flag)
{
	struct process process = open_process(words[0]);

	unregister_images(&process, words + 1);
}

static void do_status(char **words, bool json)
{
	struct status status = {};

	read_status(&status);
	if (json)
		print_json(&status);
	else
		print_table(&status);
}

enum { NEEDS_DEVICE = 1 };

static const struct command commands[] = {
	{ "register", "[--shared] PID IMAGE...", "put a VM's disk images under Cacol",
	  do_register, 2, INT_MAX, NEEDS_DEVICE, "--shared" },
	{ "unregister", "PID [IMAGE...]", "take them, or all of the VM's, away",
	  do_unregister, 1, INT_MAX, NEEDS_DEVICE },
	{ "status", "[--json]", "show each VM's cache, floor and hits",
	  do_status, 0, 0, 0, "--json" },
	{}
};

int main(int argc, char **argv)
{
	struct call call = parse_call("cacolctl", commands, argv + 1);

	if (call.command->needs & NEEDS_DEVICE)
		open_device();
	run_call(&call);
	return 0;
}
