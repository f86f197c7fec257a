// SPDX-License-Identifier: GPL-2.0
/*
 * ddctl sets DoubleDecker's sizes and weights, and shows who holds what.  See ddctl.8.
 *
 *   host.c    changes the host module's settings, and listing.c parses /proc/doubledecker
 *   guest.c   changes a cgroup's pool, and pools.c finds them all
 *   values.c  checks the arguments, and kernel.c reads and writes the kernel's files
 *   table.c   prints for people, and json.c for programs
 */
#include "ddctl.h"

#include "../commands.h"

_Noreturn void fail(const char *format, ...)
{
	va_list arguments;
	char *message;

	va_start(arguments, format);
	if (vasprintf(&message, format, arguments) < 0)
		message = NULL;
	va_end(arguments);
	fprintf(stderr, "ddctl: %s\n", message ? printable(message) : "out of memory");
	exit(1);
}

static void do_status(char **words, bool json)
{
	struct status status = {};

	read_status(&status);
	if (json)
		print_status_json(&status);
	else
		print_status_table(&status);
}

static void do_memory_size(char **words, bool flag)
{
	set_memory_size(words[0]);
}

static void do_ssd_attach(char **words, bool force)
{
	attach_ssd(words[0], force);
}

static void do_ssd_detach(char **words, bool flag)
{
	detach_ssd();
}

static void do_ssd_size(char **words, bool flag)
{
	set_ssd_size(words[0]);
}

static void do_vm_weight(char **words, bool flag)
{
	set_vm_weight(words[0], words[1]);
}

static void do_vm_limit(char **words, bool flag)
{
	set_vm_limit(words[0]);
}

static void do_mode(char **words, bool flag)
{
	set_mode(words[0]);
}

static void do_pool_list(char **words, bool json)
{
	struct pools pools = {};

	read_pools(&pools);
	if (json)
		print_pools_json(&pools);
	else
		print_pools_table(&pools);
}

static void do_pool_weight(char **words, bool flag)
{
	set_pool_weight(words[0], words[1]);
}

static void do_pool_store(char **words, bool flag)
{
	set_pool_store(words[0], words[1]);
}

static void do_pool_destroy(char **words, bool flag)
{
	destroy_pool(words[0]);
}

static void do_pool_migrate(char **words, bool flag)
{
	migrate_files(words[0], words + 1);
}

enum { HOST, GUEST };

static const struct command commands[] = {
	{ "status", "[--json]", "host: show the stores, their VMs and pools",
	  do_status, 0, 0, HOST, "--json" },
	{ "memory size", "SIZE", "host: resize the memory store",
	  do_memory_size, 1, 1, HOST },
	{ "ssd attach", "[--force] DEVICE", "host: put the SSD store on a block device",
	  do_ssd_attach, 1, 1, HOST, "--force" },
	{ "ssd detach", "", "host: evict its pages, and free the device",
	  do_ssd_detach, 0, 0, HOST },
	{ "ssd size", "SIZE|all", "host: resize the SSD store",
	  do_ssd_size, 1, 1, HOST },
	{ "vm weight", "PID WEIGHT", "host: weigh a VM against the others",
	  do_vm_weight, 2, 2, HOST },
	{ "vm limit", "SIZE|none", "host: cap what any one VM may store",
	  do_vm_limit, 1, 1, HOST },
	{ "mode", "weighted|global", "host: heed pools' weights, or ignore them",
	  do_mode, 1, 1, HOST },
	{ "pool list", "[--json]", "guest: show each cgroup's pool",
	  do_pool_list, 0, 0, GUEST, "--json" },
	{ "pool weight", "CGROUP WEIGHT", "guest: make a pool, or change its weight",
	  do_pool_weight, 2, 2, GUEST },
	{ "pool store", "CGROUP memory|ssd", "guest: make a pool, or change its store",
	  do_pool_store, 2, 2, GUEST },
	{ "pool destroy", "CGROUP", "guest: drop a pool and its pages",
	  do_pool_destroy, 1, 1, GUEST },
	{ "pool migrate", "CGROUP FILE...", "guest: move files' stored pages to a pool",
	  do_pool_migrate, 2, INT_MAX, GUEST },
	{}
};

int main(int argc, char **argv)
{
	struct call call = parse_call("ddctl", commands, argv + 1);

	if (call.command->needs == HOST)
		need_host();
	else
		need_pools();
	run_call(&call);
	return 0;
}
