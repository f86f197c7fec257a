/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_DIRECTORY_H
#define _DOUBLEDECKER_DIRECTORY_H

#include <linux/list.h>
#include <linux/minmax.h>
#include <linux/rhashtable-types.h>
#include <linux/sizes.h>

#include <asm/page.h>

#include "policy.h"
#include "wire.h"

#define DD_MAX_VMS	256
#define DD_BATCH	(SZ_2M / PAGE_SIZE)

/**
 * struct dd_object - One stored page.  Its data is the caller's business.
 * @hash: In its VM's table.
 * @fifo: In its pool's queue; once it is out, on the caller's list.
 * @ticket: The VM's name for it.  Each is greater than the VM's last.
 * @pool: Whose account it is on.  That is no part of its name.
 * @store: Where it is.
 */
struct dd_object {
	struct rhash_head hash;
	struct list_head fifo;
	u64 ticket;
	struct dd_pool *pool;
	enum dd_store store;
};

/**
 * struct dd_pool - The pages of one cgroup.
 * @vm: Its owner.
 * @slot: Its index in the VM's pools.
 * @id: The guest's name for it, only to be shown.
 * @weight: Against the VM's other pools in @store.  May change at any time.
 * @store: Where new pages go.  May change too: pages that are left in the other
 *	store have no weight there, and still hit until they are evicted.
 * @dead: It takes no pages, and is being emptied.
 * @fifo: Its objects in each store, by rising ticket.
 * @used: How many they are.
 * @hits: For the caller to count.
 * @evictions: Objects that it has lost for want of room.
 */
struct dd_pool {
	struct dd_vm *vm;
	u32 slot;
	u64 id;
	u32 weight;
	enum dd_store store;
	bool dead;
	struct list_head fifo[DD_NR_STORES];
	u64 used[DD_NR_STORES];
	u64 hits;
	u64 evictions;
};

/**
 * struct dd_vm - The pages of one virtual machine.
 * @directory: Where it is listed.
 * @slot: Its index there.
 * @weight: Against the other VMs that use a store.  May change at any time.
 * @objects: Its objects by ticket.  No other VM's are ever looked at for it.
 * @last_ticket: The greatest that it has used.
 * @used: Its objects in each store.
 * @pools: Those that it has, live or dead.
 */
struct dd_vm {
	struct dd_directory *directory;
	u32 slot;
	u32 weight;
	struct rhashtable objects;
	u64 last_ticket;
	u64 used[DD_NR_STORES];
	struct dd_pool *pools[DD_MAX_POOLS];
};

/**
 * struct dd_directory - Who holds what in the stores.  It starts zeroed.
 * @capacity: Of each store, in pages.  After lowering one, call dd_evict() until
 *	@used is within it.
 * @max_objects: For one VM in all stores, which bounds its metadata.  Zero is as
 *	many as its table can hold.
 * @global: Ignore pools' weights, and evict a VM's oldest pages.
 * @used: The objects in each store.
 * @vms: Those that there are.
 * @shares: Scratch space for the policy.
 */
struct dd_directory {
	u64 capacity[DD_NR_STORES];
	u64 max_objects;
	bool global;
	u64 used[DD_NR_STORES];
	struct dd_vm *vms[DD_MAX_VMS];
	struct dd_share shares[MAX(DD_MAX_VMS, DD_MAX_POOLS)];
};

/* These two may sleep, and need no lock. */
int dd_vm_init(struct dd_vm *vm, u32 weight);
void dd_vm_destroy(struct dd_vm *vm);

/* The rest never sleep.  The caller serialises all calls on one directory. */
int dd_vm_add(struct dd_directory *directory, struct dd_vm *vm);
void dd_vm_remove(struct dd_vm *vm, struct list_head *out);

int dd_pool_add(struct dd_vm *vm, u32 slot, struct dd_pool *pool);
struct dd_pool *dd_pool_find(struct dd_vm *vm, u32 slot);
bool dd_pool_reap(struct dd_pool *pool, struct list_head *out);
u64 dd_pool_floor(struct dd_pool *pool);

int dd_insert(struct dd_pool *pool, struct dd_object *object, u64 ticket,
	      struct list_head *out);
struct dd_object *dd_take(struct dd_vm *vm, u64 ticket);
struct dd_object *dd_migrate(struct dd_pool *pool, u64 ticket, struct dd_object *heir,
			     u64 new_ticket);
void dd_remove(struct dd_object *object);

/* In evict.c */
u64 dd_vm_entitlement(struct dd_vm *vm, enum dd_store store);
u64 dd_pool_entitlement(struct dd_pool *pool);
unsigned int dd_evict(struct dd_directory *directory, enum dd_store store,
		      struct list_head *out);
unsigned int dd_evict_from(struct dd_vm *vm, enum dd_store store, struct list_head *out);

static inline struct dd_object *dd_oldest(struct dd_pool *pool, enum dd_store store)
{
	return list_first_entry_or_null(&pool->fifo[store], struct dd_object, fifo);
}

#endif /* _DOUBLEDECKER_DIRECTORY_H */
