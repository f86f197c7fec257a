// SPDX-License-Identifier: GPL-2.0
/*
 * The status and the pools, for programs.
 */
#include "ddctl.h"

#include "../json.h"

static void by_store(const char *name, const long long *bytes)
{
	begin(name, '{');
	for (int store = 0; store < NR_STORES; store++)
		integer(store_names[store], bytes[store]);
	end('}');
}

static void stores(const struct status *status)
{
	begin("stores", '{');
	for (int store = 0; store < NR_STORES; store++) {
		begin(store_names[store], '{');
		integer("capacity_bytes", status->stores[store].capacity_bytes);
		integer("used_bytes", status->stores[store].used_bytes);
		if (store == SSD) {
			string("device", status->device);
			integer("reads", status->ssd.reads);
			integer("writes", status->ssd.writes);
			integer("errors", status->ssd.errors);
			integer("corrupt", status->ssd.corrupt);
			integer("timeouts", status->ssd.timeouts);
		}
		end('}');
	}
	end('}');
}

static void pool_of_vm(const struct pool_status *pool)
{
	begin(NULL, '{');
	literal("id", text("%llu", pool->id));
	integer("weight", pool->weight);
	string("store", store_names[pool->store]);
	by_store("used_bytes", pool->used_bytes);
	integer("entitlement_bytes", pool->entitlement_bytes);
	integer("hits", pool->hits);
	integer("evictions", pool->evictions);
	end('}');
}

static void machine(const struct vm_status *vm)
{
	begin(NULL, '{');
	integer("pid", vm->pid);
	string("name", vm->name);
	integer("weight", vm->weight);
	by_store("used_bytes", vm->used_bytes);
	by_store("entitlement_bytes", vm->entitlement_bytes);
	integer("calls", vm->calls);
	integer("pages", vm->pages);
	integer("metadata_bytes", vm->metadata_bytes);
	begin("pools", '[');
	for (int i = 0; i < vm->nr_pools; i++)
		pool_of_vm(&vm->pools[i]);
	end(']');
	end('}');
}

void print_status_json(const struct status *status)
{
	begin(NULL, '{');
	string("mode", status->mode);
	literal("vm_limit_bytes",
		status->vm_limit_bytes ? text("%lld", status->vm_limit_bytes) : "null");
	stores(status);
	begin("vms", '[');
	for (int i = 0; i < status->nr_vms; i++)
		machine(&status->vms[i]);
	end(']');
	end('}');
	putchar('\n');
}

void print_pools_json(const struct pools *pools)
{
	begin(NULL, '{');
	string("backend", pools->backend);
	boolean("enabled", pools->enabled);
	begin("pools", '[');
	for (const struct pool *pool = pools->first; pool; pool = pool->next) {
		begin(NULL, '{');
		string("cgroup", pool->cgroup);
		integer("id", pool->id);
		integer("weight", pool->weight);
		string("store", pool->store);
		integer("used_bytes", pool->used_bytes);
		integer("entitlement_bytes", pool->entitlement_bytes);
		integer("hits", pool->hits);
		integer("misses", pool->misses);
		integer("evictions", pool->evictions);
		end('}');
	}
	end(']');
	end('}');
	putchar('\n');
}
