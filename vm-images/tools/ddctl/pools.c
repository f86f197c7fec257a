// SPDX-License-Identifier: GPL-2.0
/*
 * Finds a guest's pools, by walking its cgroups.  Any of those may go meanwhile.
 */
#include "ddctl.h"

#include <dirent.h>

static const char *path_of(const char *cgroup, const char *name)
{
	return text(CGROUPS "%s/memory.cleancache.%s", cgroup, name);
}

static long long number(const char *digits, const char *cgroup, const char *key)
{
	unsigned long long value;

	if (!parse_number(digits, &value) || value > MAX_FIGURE)
		fail("cannot understand the %s of cgroup %s: use the ddctl made for this kernel",
		     key, *cgroup ? cgroup : "/");
	return value;
}

static long long figure(const char *stat, const char *cgroup, const char *key)
{
	const char *start = text("\n%s ", key), *value = strstr(text("\n%s", stat), start);

	value = value ? value + strlen(start) : "";
	return number(text("%.*s", (int)strcspn(value, "\n"), value), cgroup, key);
}

/* NULL if it has gone. */
static struct pool *read_pool(const char *cgroup, const char *weight)
{
	const char *store = try_read(path_of(cgroup, "store"));
	const char *stat = try_read(path_of(cgroup, "stat"));
	struct pool *pool = new_list(0, sizeof(*pool));

	if (!store || !stat)
		return NULL;
	pool->cgroup = *cgroup ? cgroup : "/";
	pool->store = store;
	pool->weight = number(weight, cgroup, "weight");
	pool->id = figure(stat, cgroup, "id");
	pool->used_bytes = figure(stat, cgroup, "used");
	pool->entitlement_bytes = figure(stat, cgroup, "entitlement");
	pool->hits = figure(stat, cgroup, "hits");
	pool->misses = figure(stat, cgroup, "misses");
	pool->evictions = figure(stat, cgroup, "evictions");
	return pool;
}

static int is_child(const struct dirent *entry)
{
	return entry->d_type == DT_DIR && !same(entry->d_name, ".") && !same(entry->d_name, "..");
}

/* Adds the pools at and below @cgroup to the list that ends at @end, and returns its new end. */
static struct pool **walk(const char *cgroup, struct pool **end)
{
	const char *weight = try_read(path_of(cgroup, "weight"));
	const char *folder = text(CGROUPS "%s", cgroup);
	struct dirent **children;
	int count;

	/* Without the memory controller, its children have none either. */
	if (!weight)
		return end;
	*end = same(weight, "inherit") ? NULL : read_pool(cgroup, weight);
	if (*end)
		end = &(*end)->next;

	count = scandir(folder, &children, is_child, alphasort);
	if (count < 0 && errno != ENOENT && errno != ENODEV)
		cannot_use(folder);
	for (int i = 0; i < count; i++)
		end = walk(text("%s/%s", cgroup, children[i]->d_name), end);
	return end;
}

void read_pools(struct pools *pools)
{
	const char *backend = read_value(CLEANCACHE "/backend");

	pools->backend = same(backend, "none") ? "" : backend;
	pools->enabled = read_number(CLEANCACHE "/enabled");
	walk("", &pools->first);
}
