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

/* A call's pages and its array must fit KVM's dirty ring, which is checked at entry. */
static_assert(DD_MAX_GETS + 2 < KVM_DIRTY_RING_RSVD_ENTRIES);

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

	if (!PAGE_ALIGNED(request->address) || request->ticket <= pool->vm->last_ticket)
		return -EINVAL;
	stored = dd_page_copy(vcpu, request->address, pool);

	scoped_guard(spinlock, &dd_lock) {
		err = dd_insert(pool, IS_ERR(stored) ? NULL : &stored->object, request->ticket,
				&evicted);
		request->value = dd_pool_floor(pool);
	}
	dd_pages_free(&evicted);
	if (IS_ERR(stored))
		return PTR_ERR(stored);
	if (err)
		dd_page_free(stored);
	return err;
}

/* Answer a get, with NULL for a miss. */
static int deliver(struct kvm_vcpu *vcpu, struct dd_vm *vm, struct dd_request *request,
		   const void *data)
{
	struct dd_pool *pool = dd_pool_find(vm, request->slot);

	if (!data)
		return -ENOENT;
	if (kvm_vcpu_write_guest(vcpu, request->address, data, PAGE_SIZE))
		return -EFAULT;
	if (pool)
		WRITE_ONCE(pool->hits, pool->hits + 1);
	return 0;
}

/* If this sets @read, finish_reads() has the last word. */
static int get(struct kvm_vcpu *vcpu, struct dd_vm *vm, struct dd_request *request,
	       struct dd_io **read)
{
	struct dd_pool *pool = dd_pool_find(vm, request->slot);
	struct dd_object *object;
	struct dd_page *stored;
	int err = -ENOENT;

	if (!PAGE_ALIGNED(request->address))
		return -EINVAL;
	scoped_guard(spinlock, &dd_lock) {
		object = dd_take(vm, request->ticket);
		request->value = pool ? dd_pool_floor(pool) : 0;
	}
	if (!object)
		return -ENOENT;

	stored = to_dd_page(object);
	if (object->store == DD_SSD)
		*read = dd_ssd_read(&stored->data.block);
	else
		err = deliver(vcpu, vm, request, page_address(stored->data.page));
	dd_page_free(stored);
	return err;
}

static void finish_reads(struct kvm_vcpu *vcpu, struct dd_machine *machine, unsigned int nr)
{
	unsigned long deadline = dd_ssd_deadline();
	struct dd_request *request;
	struct dd_io *read;
	unsigned int i;

	dd_ssd_submit();
	for (i = 0; i < nr; i++) {
		read = machine->reads[i];
		if (!read)
			continue;
		machine->reads[i] = NULL;
		request = &machine->requests[i];
		request->status = deliver(vcpu, machine->vm, request, dd_ssd_wait(read, deadline));
		dd_ssd_put(read);
		cond_resched();
	}
}

static int drop(struct dd_vm *vm, struct dd_request *request)
{
	struct dd_object *object;
	LIST_HEAD(objects);
	u64 i;

	if (request->value >= DD_MAX_RUN || request->ticket > U64_MAX - request->value)
		return -EINVAL;
	scoped_guard(spinlock, &dd_lock) {
		for (i = 0; i <= request->value; i++) {
			object = dd_take(vm, request->ticket + i);
			if (object)
				list_add_tail(&object->fifo, &objects);
		}
	}
	if (list_empty(&objects))
		return -ENOENT;
	dd_pages_free(&objects);
	return 0;
}

static int migrate(struct dd_pool *pool, struct dd_request *request)
{
	struct dd_page *heir = dd_page_alloc();
	struct dd_object *old;

	if (!heir)
		return -ENOMEM;
	scoped_guard(spinlock, &dd_lock) {
		old = dd_migrate(pool, request->ticket, &heir->object, request->value);
		if (!IS_ERR(old))
			swap(heir->data, to_dd_page(old)->data);
	}
	dd_page_free(IS_ERR(old) ? heir : to_dd_page(old));
	return PTR_ERR_OR_ZERO(old);
}

static int serve_one(struct kvm_vcpu *vcpu, struct dd_machine *machine,
		     struct dd_request *request)
{
	struct dd_vm *vm = machine->vm;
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
		return get(vcpu, vm, request, &machine->reads[request - machine->requests]);
	case DD_DROP:
		return drop(vm, request);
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
	int err, gets = 0;

	if (!nr || nr > DD_MAX_REQUESTS || !epoch)
		return -EINVAL;
	machine = dd_machine_of(vcpu->kvm, GFP_KERNEL);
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

	for (; request < end && request->op != DD_BYE; request++) {
		if (request->op == DD_PUT || request->op == DD_GET)
			WRITE_ONCE(machine->pages, machine->pages + 1);
		/* It holds every VM's lock for longer than the others do. */
		if (request->op == DD_STAT_POOL && request + 1 < end)
			request->status = -EINVAL;
		else if (request->op == DD_GET && ++gets > DD_MAX_GETS)
			request->status = -EAGAIN;
		else
			request->status = serve_one(vcpu, machine, request);
		cond_resched();
	}
	finish_reads(vcpu, machine, nr);
	if (request < end) {
		dd_machine_stop(machine);
		return 0;
	}
	return kvm_vcpu_write_guest(vcpu, address, machine->requests, size) ? -EFAULT : 0;
}
