// SPDX-License-Identifier: GPL-2.0
/*
 * Applying the policy to the directory: first among VMs, then among one's pools.
 */

#include <linux/bitmap.h>

#include "directory.h"

static bool pool_uses(const struct dd_pool *pool, enum dd_store store)
{
	return pool && !pool->dead && pool->store == store;
}

static bool vm_uses(const struct dd_vm *vm, enum dd_store store)
{
	u32 slot;

	for (slot = 0; slot < DD_MAX_POOLS; slot++)
		if (pool_uses(vm->pools[slot], store))
			return true;
	return false;
}

static struct dd_share *vm_shares(struct dd_directory *directory, enum dd_store store)
{
	struct dd_share *shares = directory->shares;
	u32 slot;

	for (slot = 0; slot < DD_MAX_VMS; slot++) {
		struct dd_vm *vm = directory->vms[slot];
		bool uses = vm && vm_uses(vm, store);

		shares[slot] = (struct dd_share){
			.used = vm ? vm->used[store] : 0,
			.weight = uses ? vm->weight : 0,
			.absent = !uses,
		};
	}
	dd_entitle(shares, DD_MAX_VMS, directory->capacity[store]);
	return shares;
}

static struct dd_share *pool_shares(struct dd_vm *vm, enum dd_store store, u64 pages)
{
	struct dd_share *shares = vm->directory->shares;
	u32 slot;

	for (slot = 0; slot < DD_MAX_POOLS; slot++) {
		struct dd_pool *pool = vm->pools[slot];
		bool uses = pool_uses(pool, store);

		shares[slot] = (struct dd_share){
			.used = pool ? pool->used[store] : 0,
			.weight = uses ? pool->weight : 0,
			.absent = !uses,
		};
	}
	dd_entitle(shares, DD_MAX_POOLS, pages);
	return shares;
}

u64 dd_vm_entitlement(struct dd_vm *vm, enum dd_store store)
{
	return vm_uses(vm, store) ? vm_shares(vm->directory, store)[vm->slot].entitlement : 0;
}

/* In the store that it uses now. */
u64 dd_pool_entitlement(struct dd_pool *pool)
{
	u64 pages = dd_vm_entitlement(pool->vm, pool->store);

	return pool->dead ? 0 : pool_shares(pool->vm, pool->store, pages)[pool->slot].entitlement;
}

static struct dd_object *oldest_among(struct dd_vm *vm, const unsigned long *slots,
				      enum dd_store store)
{
	struct dd_object *oldest = NULL, *object;
	u32 slot;

	for_each_set_bit(slot, slots, DD_MAX_POOLS) {
		object = dd_oldest(vm->pools[slot], store);
		if (object && (!oldest || object->ticket < oldest->ticket))
			oldest = object;
	}
	return oldest;
}

/* Mark the pools that are to pay. */
static void pick_pools(struct dd_vm *vm, enum dd_store store, unsigned long *slots)
{
	int slot;

	if (vm->directory->global) {
		for (slot = 0; slot < DD_MAX_POOLS; slot++)
			if (vm->pools[slot] && vm->pools[slot]->used[store])
				__set_bit(slot, slots);
		return;
	}
	/* The pools divide what the VM has, be it more or less than its due. */
	slot = dd_pick_victim(pool_shares(vm, store, vm->used[store]), DD_MAX_POOLS, DD_BATCH);
	if (slot >= 0)
		__set_bit(slot, slots);
}

/* Evict up to a batch of a VM's pages.  Returns how many. */
unsigned int dd_evict_from(struct dd_vm *vm, enum dd_store store, struct list_head *out)
{
	DECLARE_BITMAP(slots, DD_MAX_POOLS) = {};
	struct dd_object *object;
	unsigned int nr;

	pick_pools(vm, store, slots);
	for (nr = 0; nr < DD_BATCH; nr++) {
		object = oldest_among(vm, slots, store);
		if (!object)
			break;
		object->pool->evictions++;
		dd_remove(object);
		list_add_tail(&object->fifo, out);
	}
	return nr;
}

/* Evict up to a batch of a store's pages.  Returns how many: 0 only if it is empty. */
unsigned int dd_evict(struct dd_directory *directory, enum dd_store store,
		      struct list_head *out)
{
	int victim = dd_pick_victim(vm_shares(directory, store), DD_MAX_VMS, DD_BATCH);

	return victim < 0 ? 0 : dd_evict_from(directory->vms[victim], store, out);
}
