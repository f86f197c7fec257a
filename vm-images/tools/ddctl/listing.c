// SPDX-License-Identifier: GPL-2.0
/*
 * The parser of /proc/doubledecker.  A line is a kind and then KEY=VALUE words.  Kinds, keys
 * and stores that a later module may add are passed over.
 */
#include "ddctl.h"

static int line_number;

static _Noreturn void malformed(const char *what)
{
	fail(LISTING ":%d: cannot understand %s: use the ddctl made for this module", line_number,
	     what);
}

/* Each of @fields begins with a space. */
static const char *field(const char *fields, const char *key)
{
	const char *start = text(" %s=", key), *value = strstr(fields, start);

	if (!value)
		malformed(text("a line without %s", key));
	value += strlen(start);
	return text("%.*s", (int)strcspn(value, " "), value);
}

static unsigned long long number(const char *fields, const char *key, unsigned long long most)
{
	unsigned long long value;

	if (!parse_number(field(fields, key), &value) || value > most)
		malformed(text("the value of %s", key));
	return value;
}

static long long figure(const char *fields, const char *key)
{
	return number(fields, key, MAX_FIGURE);
}

static long long pages_as_bytes(const char *fields, const char *key)
{
	long page_size = sysconf(_SC_PAGESIZE);

	return number(fields, key, MAX_FIGURE / page_size) * page_size;
}

static void parse_store(const char *fields, struct status *status)
{
	int store = find_store(field(fields, "name"));

	if (store < 0)
		return;
	status->stores[store].capacity_bytes = pages_as_bytes(fields, "capacity");
	status->stores[store].used_bytes = pages_as_bytes(fields, "used");
	if (store != SSD)
		return;
	status->ssd.reads = figure(fields, "reads");
	status->ssd.writes = figure(fields, "writes");
	status->ssd.errors = figure(fields, "errors");
	status->ssd.corrupt = figure(fields, "corrupt");
	status->ssd.timeouts = figure(fields, "timeouts");
}

static void parse_vm(const char *fields, struct vm_status *vm)
{
	vm->pid = number(fields, "pid", INT_MAX);
	vm->name = process_name(vm->pid);
	vm->weight = figure(fields, "weight");
	for (int store = 0; store < NR_STORES; store++) {
		const char *name = store_names[store];

		vm->used_bytes[store] = pages_as_bytes(fields, text("%s_used", name));
		vm->entitlement_bytes[store] = pages_as_bytes(fields, text("%s_entitlement", name));
	}
	vm->calls = figure(fields, "calls");
	vm->pages = figure(fields, "pages");
	vm->metadata_bytes = figure(fields, "metadata");
}

static void parse_pool(const char *fields, struct pool_status *pool)
{
	int home = find_store(field(fields, "store"));

	if (home < 0)
		malformed("the value of store");
	pool->store = home;
	pool->id = number(fields, "id", ULLONG_MAX);
	pool->weight = figure(fields, "weight");
	for (int store = 0; store < NR_STORES; store++)
		pool->used_bytes[store] = pages_as_bytes(fields,
							 text("%s_used", store_names[store]));
	pool->entitlement_bytes = pages_as_bytes(fields, "entitlement");
	pool->hits = figure(fields, "hits");
	pool->evictions = figure(fields, "evictions");
}

/* A line that is cut short, or has a NUL in it, has no end to be found. */
static char *take_line(char **rest)
{
	char *line = strsep(rest, "\n");

	line_number++;
	if (!*rest)
		malformed("this line");
	return line;
}

void read_listing(struct status *status)
{
	size_t length, lines = 0;
	char *rest = read_file(LISTING, &length), *end;
	struct pool_status *pool;
	struct vm_status *vm = NULL;

	if (!rest)
		cannot_use(LISTING);
	end = rest + length;
	for (const char *at = rest; at < end; at++)
		lines += *at == '\n';
	status->vms = new_list(lines, sizeof(*vm));
	pool = new_list(lines, sizeof(*pool));

	while (rest < end) {
		const char *line = take_line(&rest), *fields = strchrnul(line, ' ');
		const char *kind = text("%.*s", (int)(fields - line), line);

		if (same(kind, "store")) {
			parse_store(fields, status);
		} else if (same(kind, "vm")) {
			vm = &status->vms[status->nr_vms++];
			vm->pools = pool;
			parse_vm(fields, vm);
		} else if (same(kind, "pool")) {
			if (!vm)
				malformed("a pool of no VM");
			parse_pool(fields, pool++);
			vm->nr_pools++;
		}
	}
}
