// SPDX-License-Identifier: GPL-2.0
/*
 * The host's side of the hypercall.  Nothing in a request is trusted.
 *
 * Only a machine's own calls add or free its pools, so under its mutex a pool
 * that has been found stays.  Its objects may be evicted whenever dd_lock is free.
 */

#include <linux/cleanup.h>
#include <linux/slab.h>

#include "host.h"

static int set_pool(struct dd_vm *vm, struct dd_request *request)
{
	struct dd_pool *pool = dd_pool_find(vm, request->slot);
	struct dd_pool *fresh __free(kfree) = NULL;
	int err;

	if (request->address >= DD_NR_STORES || request->value > DD_MAX_WEIGHT)
		return -EINVAL;
	if (!pool) {
		fresh = kzalloc(sizeof(*fresh), GFP_KERNEL | __GFP_NOWARN);
		if (!fresh)
			return -ENOMEM;
	}

	guard(spinlock)(&dd_lock);
	if (!pool) {
		err = dd_pool_add(vm, request->slot, fresh);
		if (err)
			return err;
		pool = no_free_ptr(fresh);
	}
	pool->id = request->ticket;
	pool->store = request->address == DD_SSD ? DD_SSD : DD_MEMORY;
	pool->weight = request->value;
	return 0;
}

static int destroy_pool(struct dd_pool *pool)
{
	bool empty;

	do {
		LIST_HEAD(objects);

		scoped_guard(spinlock, &dd_lock)
			empty = dd_pool_reap(pool, &objects);
		dd_pages_free(&objects);
	} while (!empty);
	kfree(pool);
	return 0;
}

static int stat_pool(struct dd_pool *pool, struct dd_request *request)
{
	guard(spinlock)(&dd_lock);
	request->ticket = pool->used[DD_MEMORY] + pool->used[DD_SSD];
	request->address = dd_pool_entitlement(pool);
	request->value = pool->evictions;
	return 0;
}

static int put(struct kvm_vcpu *vcpu, struct dd_pool *pool, struct dd_request *request)
{
	struct dd_page *stored;
	LIST_HEAD(evicted);
	int err;

	if (!PAGE_ALIGNED(request->address))
		return -EINVAL;
	stored = dd_page_alloc(true);
	if (!stored)
		return -ENOMEM;

	err = kvm_vcpu_read_guest(vcpu, request->address, page_address(stored->page), PAGE_SIZE);
	if (!err) {
		guard(spinlock)(&dd_lock);
		err = dd_insert(pool, &stored->object, request->ticket, &evicted);
		request->value = dd_pool_floor(pool);
	}
	if (err)
		dd_page_free(stored);
	dd_pages_free(&evicted);
	return err;
}

static int take(struct kvm_vcpu *vcpu, struct dd_vm *vm, struct dd_request *request)
{
	struct dd_pool *pool = dd_pool_find(vm, request->slot);
	struct dd_object *object;
	int err = 0;

	if (request->op == DD_GET && !PAGE_ALIGNED(request->address))
		return -EINVAL;
	scoped_guard(spinlock, &dd_lock) {
		object = dd_take(vm, request->ticket);
		request->value = pool ? dd_pool_floor(pool) : 0;
	}
	if (!object)
		return -ENOENT;
	if (request->op == DD_GET)
		err = kvm_vcpu_write_guest(vcpu, request->address,
					   page_address(to_dd_page(object)->page), PAGE_SIZE);
	dd_page_free(to_dd_page(object));
	return err;
}

static int migrate(struct dd_pool *pool, struct dd_request *request)
{
	struct dd_page *heir = dd_page_alloc(false);
	struct dd_object *old;

	if (!heir)
		return -ENOMEM;
	scoped_guard(spinlock, &dd_lock) {
		old = dd_migrate(pool, request->ticket, &heir->object, request->value);
		if (!IS_ERR(old))
			swap(heir->page, to_dd_page(old)->page);
	}
	dd_page_free(IS_ERR(old) ? heir : to_dd_page(old));
	return PTR_ERR_OR_ZERO(old);
}

static int serve_one(struct kvm_vcpu *vcpu, struct dd_vm *vm, struct dd_request *request)
{
	struct dd_pool *pool = dd_pool_find(vm, request->slot);

	switch (request->op) {
	case DD_SET_POOL:
		return set_pool(vm, request);
	case DD_DESTROY_POOL:
		return pool ? destroy_pool(pool) : -ENXIO;
	case DD_STAT_POOL:
		return pool ? stat_pool(pool, request) : -ENXIO;
	case DD_PUT:
		return pool ? put(vcpu, pool, request) : -ENXIO;
	case DD_GET:
	case DD_DROP:
		return take(vcpu, vm, request);
	case DD_MIGRATE:
		return pool ? migrate(pool, request) : -ENXIO;
	default:
		return -EINVAL;
	}
}

long dd_serve(struct kvm_vcpu *vcpu, unsigned long address, unsigned long nr,
	      unsigned long epoch)
{
	size_t size = nr * sizeof(struct dd_request);
	struct dd_request *request, *end;
	struct dd_machine *machine;
	int err;

	if (!nr || nr > DD_MAX_REQUESTS || !epoch)
		return -EINVAL;
	machine = dd_machine_of(vcpu->kvm);
	if (!machine)
		return -ENOMEM;

	guard(mutex)(&machine->mutex);
	WRITE_ONCE(machine->calls, machine->calls + 1);
	request = machine->requests;
	end = request + nr;
	if (kvm_vcpu_read_guest(vcpu, address, request, size))
		return -EFAULT;

	if (request->op == DD_HELLO) {
		err = request->value == DD_VERSION ? dd_machine_start(machine, epoch) : -EPROTO;
		if (err)
			return err;
		request++->status = 0;
	}
	if (!machine->vm || machine->epoch != epoch)
		return -ESTALE;

	for (; request < end; request++) {
		if (request->op == DD_BYE) {
			dd_machine_stop(machine);
			return 0;
		}
		if (request->op == DD_PUT || request->op == DD_GET)
			WRITE_ONCE(machine->pages, machine->pages + 1);
		/* It holds every VM's lock for longer than the others do. */
		if (request->op == DD_STAT_POOL && request + 1 < end)
			request->status = -EINVAL;
		else
			request->status = serve_one(vcpu, machine->vm, request);
		cond_resched();
	}
	return kvm_vcpu_write_guest(vcpu, address, machine->requests, size) ? -EFAULT : 0;
}
