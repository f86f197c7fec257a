// SPDX-License-Identifier: GPL-2.0
/*
 * The host's account of VMs, their pools and their pages.
 *
 * It knows nothing of the transport, or of where a page's data is.  The caller
 * allocates every structure.  Objects that leave are added to its list, @out,
 * for it to free once it has unlocked.  No call visits more than a batch of
 * objects, and slots and tickets are checked as a guest's word must be.
 */

#include <linux/nospec.h>
#include <linux/rhashtable.h>

#include "directory.h"

/* kvmalloc() would refuse a larger table, and warn. */
#define MAX_BUCKETS	SZ_128M
/* A table takes twice its buckets, and a migration needs one place more. */
#define MAX_OBJECTS	(2ULL * MAX_BUCKETS - 1)

/* The guest chooses the keys, but not the hash's seed. */
static const struct rhashtable_params object_params = {
	.head_offset = offsetof(struct dd_object, hash),
	.key_offset = offsetof(struct dd_object, ticket),
	.key_len = sizeof_field(struct dd_object, ticket),
	.max_size = MAX_BUCKETS,
	.automatic_shrinking = true,
};

int dd_vm_init(struct dd_vm *vm, u32 weight)
{
	memset(vm, 0, sizeof(*vm));
	vm->weight = weight;
	return rhashtable_init(&vm->objects, &object_params);
}

/* Call this before freeing the objects that dd_vm_remove() gave. */
void dd_vm_destroy(struct dd_vm *vm)
{
	rhashtable_destroy(&vm->objects);
}

int dd_vm_add(struct dd_directory *directory, struct dd_vm *vm)
{
	u32 slot;

	for (slot = 0; slot < DD_MAX_VMS; slot++) {
		if (!directory->vms[slot]) {
			directory->vms[slot] = vm;
			vm->directory = directory;
			vm->slot = slot;
			return 0;
		}
	}
	return -ENOSPC;
}

/* Give up all of a VM's objects at once.  Its pools are the caller's to free. */
void dd_vm_remove(struct dd_vm *vm, struct list_head *out)
{
	enum dd_store store;
	u32 slot;

	for (store = 0; store < DD_NR_STORES; store++) {
		for (slot = 0; slot < DD_MAX_POOLS; slot++)
			if (vm->pools[slot])
				list_splice_tail_init(&vm->pools[slot]->fifo[store], out);
		vm->directory->used[store] -= vm->used[store];
	}
	vm->directory->vms[vm->slot] = NULL;
}

/* @pool is zeroed but for its weight and store.  A dead pool keeps its slot. */
int dd_pool_add(struct dd_vm *vm, u32 slot, struct dd_pool *pool)
{
	enum dd_store store;

	if (slot >= DD_MAX_POOLS)
		return -EINVAL;
	slot = array_index_nospec(slot, DD_MAX_POOLS);
	if (vm->pools[slot])
		return -EBUSY;

	for (store = 0; store < DD_NR_STORES; store++)
		INIT_LIST_HEAD(&pool->fifo[store]);
	pool->vm = vm;
	pool->slot = slot;
	vm->pools[slot] = pool;
	return 0;
}

/* Return the live pool in a slot, or NULL. */
struct dd_pool *dd_pool_find(struct dd_vm *vm, u32 slot)
{
	struct dd_pool *pool;

	if (slot >= DD_MAX_POOLS)
		return NULL;
	pool = vm->pools[array_index_nospec(slot, DD_MAX_POOLS)];
	return pool && !pool->dead ? pool : NULL;
}

/* Kill a pool, and take a batch from it.  Returns true once it may be freed. */
bool dd_pool_reap(struct dd_pool *pool, struct list_head *out)
{
	struct dd_object *object;
	unsigned int nr;

	pool->dead = true;
	for (nr = 0; nr < DD_BATCH; nr++) {
		object = dd_oldest(pool, DD_MEMORY) ?: dd_oldest(pool, DD_SSD);
		if (!object) {
			pool->vm->pools[pool->slot] = NULL;
			return true;
		}
		dd_remove(object);
		list_add_tail(&object->fifo, out);
	}
	return false;
}

/*
 * Return a ticket at or below which the pool holds nothing, and never will.  It
 * spares a guest the exit that would ask for an evicted page.
 */
u64 dd_pool_floor(struct dd_pool *pool)
{
	u64 floor = pool->vm->last_ticket;
	struct dd_object *oldest;
	enum dd_store store;

	for (store = 0; store < DD_NR_STORES; store++) {
		oldest = dd_oldest(pool, store);
		if (oldest)
			floor = min(floor, oldest->ticket - 1);
	}
	return floor;
}

static void account(struct dd_object *object, int change)
{
	struct dd_pool *pool = object->pool;

	pool->used[object->store] += change;
	pool->vm->used[object->store] += change;
	pool->vm->directory->used[object->store] += change;
}

/* The object's store is set, and has room for it. */
static int enter(struct dd_pool *pool, struct dd_object *object, u64 ticket)
{
	int err;

	object->ticket = ticket;
	object->pool = pool;
	err = rhashtable_insert_fast(&pool->vm->objects, &object->hash, object_params);
	if (err)
		return err;
	pool->vm->last_ticket = ticket;
	list_add_tail(&object->fifo, &pool->fifo[object->store]);
	account(object, 1);
	return 0;
}

/*
 * The table's resizing worker can still be looking at the object, so free it, or
 * insert it again, only after an RCU grace period.  Its data may go at once.
 */
void dd_remove(struct dd_object *object)
{
	rhashtable_remove_fast(&object->pool->vm->objects, &object->hash, object_params);
	list_del(&object->fifo);
	account(object, -1);
}

/* Evict at most one batch.  Returns false if there is still no room. */
static bool make_room(struct dd_vm *vm, enum dd_store store, struct list_head *out)
{
	struct dd_directory *directory = vm->directory;
	u64 most = min_not_zero(directory->max_objects, MAX_OBJECTS);

	if (!directory->capacity[store])
		return false;

	/* A VM at its own limit pays for itself, and in this store if it can. */
	if (vm->used[DD_MEMORY] + vm->used[DD_SSD] >= most)
		dd_evict_from(vm, vm->used[store] ? store : !store, out);
	else if (directory->used[store] >= directory->capacity[store])
		dd_evict(directory, store, out);

	return vm->used[DD_MEMORY] + vm->used[DD_SSD] < most &&
	       directory->used[store] < directory->capacity[store];
}

/**
 * dd_insert - Add a page to a pool, in the store that the pool uses now.
 * @pool: From dd_pool_find().
 * @object: The page.  It stays the caller's if this fails.  NULL, for one that
 *	the caller has refused, only spends the ticket.
 * @ticket: Its name.
 * @out: Gets what was evicted for it, even if this fails.
 *
 * Return: 0; -EINVAL if the ticket is not greater than the VM's last; -ENOSPC if
 * the store is absent or still too full; or another error, for want of memory.
 */
int dd_insert(struct dd_pool *pool, struct dd_object *object, u64 ticket,
	      struct list_head *out)
{
	if (ticket <= pool->vm->last_ticket)
		return -EINVAL;
	/* Even if it is refused, so that the pool's floor can rise past it. */
	pool->vm->last_ticket = ticket;
	if (!object || !make_room(pool->vm, pool->store, out))
		return -ENOSPC;
	object->store = pool->store;
	return enter(pool, object, ticket);
}

/* Remove a VM's object and return it, or NULL.  The cache is exclusive. */
struct dd_object *dd_take(struct dd_vm *vm, u64 ticket)
{
	struct dd_object *object;

	object = rhashtable_lookup_fast(&vm->objects, &ticket, object_params);
	if (object)
		dd_remove(object);
	return object;
}

/**
 * dd_migrate - Put a page on another pool's account, as its newest.
 * @pool: From dd_pool_find().
 * @ticket: The page, in any pool of that VM.  It stays in the store where it is.
 * @heir: A new object to stand for it.  It stays the caller's if this fails.
 * @new_ticket: The heir's name.
 *
 * Return: The old object, now removed, whose data the heir is to have.  Or an
 * error as for dd_insert(), or -ENOENT; then nothing has changed.
 */
struct dd_object *dd_migrate(struct dd_pool *pool, u64 ticket, struct dd_object *heir,
			     u64 new_ticket)
{
	struct dd_object *object;
	int err;

	if (new_ticket <= pool->vm->last_ticket)
		return ERR_PTR(-EINVAL);
	object = rhashtable_lookup_fast(&pool->vm->objects, &ticket, object_params);
	if (!object)
		return ERR_PTR(-ENOENT);

	heir->store = object->store;
	err = enter(pool, heir, new_ticket);
	if (err)
		return ERR_PTR(err);
	dd_remove(object);
	return object;
}
