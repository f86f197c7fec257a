// SPDX-License-Identifier: GPL-2.0
/*
 * The status and the pools, for people.  Names come last in a row: they may be of any length.
 */
#include "ddctl.h"

#define POOL_ROW	"%-4s  %6s  %-6s  %11s  %11s  %9s  %9s  %9s  %s\n"

static const char *decimal(long long number)
{
	return text("%lld", number);
}

static void tree_row(const char *who, const char *weight, const char *used, const char *entitled,
		     const char *hits, const char *evictions, const char *name)
{
	const char *row = text("%-14s  %6s  %11s  %11s  %9s  %9s  %s", who, weight, used, entitled,
			       hits, evictions, printable(name));
	int length = strlen(row);

	while (row[length - 1] == ' ')
		length--;
	printf("%.*s\n", length, row);
}

static void print_pool(const struct pool_status *pool, enum store store)
{
	const char *who = text("    pool %llu", pool->id), *used = in_mib(pool->used_bytes[store]);

	if (pool->store == store)
		tree_row(who, decimal(pool->weight), used, in_mib(pool->entitlement_bytes),
			 decimal(pool->hits), decimal(pool->evictions), "");
	else if (pool->used_bytes[store])
		tree_row(who, "-", used, "-", "", "", text("(now in %s)", store_names[pool->store]));
}

/* One that has no pool yet is shown where its first will be. */
static bool is_in(const struct vm_status *vm, enum store store)
{
	for (int i = 0; i < vm->nr_pools; i++)
		if (vm->pools[i].store == store)
			return true;
	return vm->used_bytes[store] || (!vm->nr_pools && store == MEMORY);
}

static void print_store(const struct status *status, enum store store)
{
	const char *device = *status->device ? status->device : "(no device)";

	tree_row(store_names[store], "", in_mib(status->stores[store].used_bytes),
		 in_mib(status->stores[store].capacity_bytes), "", "", store == SSD ? device : "");
	for (const struct vm_status *vm = status->vms; vm < status->vms + status->nr_vms; vm++) {
		if (!is_in(vm, store))
			continue;
		tree_row(text("  vm %d", vm->pid), decimal(vm->weight),
			 in_mib(vm->used_bytes[store]), in_mib(vm->entitlement_bytes[store]), "", "",
			 vm->name);
		for (int i = 0; i < vm->nr_pools; i++)
			print_pool(&vm->pools[i], store);
	}
}

void print_status_table(const struct status *status)
{
	const struct ssd_counters *ssd = &status->ssd;

	tree_row("STORE", "WEIGHT", "USED", "ENTITLED", "HITS", "EVICTIONS", "NAME");
	for (int store = 0; store < NR_STORES; store++)
		print_store(status, store);
	printf("\nThe mode is %s.", status->mode);
	if (status->vm_limit_bytes)
		printf(" A VM may store at most %s.", in_mib(status->vm_limit_bytes));
	putchar('\n');
	if (*status->device)
		printf("SSD: %lld reads, %lld writes, %lld errors, %lld corrupt, %lld timeouts.\n",
		       ssd->reads, ssd->writes, ssd->errors, ssd->corrupt, ssd->timeouts);
}

/* NULL if pages can be stored. */
static const char *why_idle(const struct pools *pools)
{
	if (!*pools->backend)
		return "the guest's module is not loaded: run `modprobe doubledecker_guest`";
	if (!same(pools->backend, "doubledecker"))
		return text("cleancache's backend is %s", printable(pools->backend));
	if (!pools->enabled)
		return "cleancache is off: write 1 to " CLEANCACHE "/enabled";
	return NULL;
}

void print_pools_table(const struct pools *pools)
{
	bool entitled = false;

	printf(POOL_ROW, "ID", "WEIGHT", "STORE", "USED", "ENTITLED", "HITS", "MISSES", "EVICTIONS",
	       "CGROUP");
	for (const struct pool *pool = pools->first; pool; pool = pool->next) {
		printf(POOL_ROW, decimal(pool->id), decimal(pool->weight), printable(pool->store),
		       in_mib(pool->used_bytes), in_mib(pool->entitlement_bytes),
		       decimal(pool->hits), decimal(pool->misses), decimal(pool->evictions),
		       printable(pool->cgroup));
		entitled |= pool->entitlement_bytes > 0;
	}
	if (why_idle(pools))
		printf("\nThe pools are idle, since %s.\n", why_idle(pools));
	else if (!entitled)
		puts("\nThe host gives this machine no share: see `ddctl status` there.");
}
