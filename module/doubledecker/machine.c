// SPDX-License-Identifier: GPL-2.0
/*
 * The host's machines, by their struct kvm: a guest has no say in who it is.
 */

#include <linux/cleanup.h>
#include <linux/rhashtable.h>
#include <linux/slab.h>
#include <linux/xarray.h>

#include "host.h"

static DEFINE_XARRAY(machines);

/* Held to remove a machine, and to look at one that one does not run. */
static DEFINE_MUTEX(machines_mutex);

/* Find or make a machine.  It lasts as long as @kvm. */
struct dd_machine *dd_machine_of(struct kvm *kvm, gfp_t gfp)
{
	struct dd_machine *machine = xa_load(&machines, (unsigned long)kvm), *other;

	if (machine)
		return machine;
	machine = kzalloc(sizeof(*machine), gfp | __GFP_NOWARN);
	if (!machine)
		return NULL;
	mutex_init(&machine->mutex);
	machine->pid = kvm->userspace_pid;
	machine->weight = DD_DEFAULT_WEIGHT;

	other = xa_cmpxchg(&machines, (unsigned long)kvm, NULL, machine, gfp);
	if (!other)
		return machine;
	kfree(machine);
	return xa_is_err(other) ? NULL : other;
}

/* The caller holds its mutex, or is the last to know of it. */
void dd_machine_stop(struct dd_machine *machine)
{
	struct dd_vm *vm = machine->vm;
	LIST_HEAD(objects);
	int slot;

	if (!vm)
		return;
	scoped_guard(spinlock, &dd_lock) {
		dd_vm_remove(vm, &objects);
		machine->vm = NULL;
	}
	dd_vm_destroy(vm);
	dd_pages_free(&objects);
	for (slot = 0; slot < DD_MAX_POOLS; slot++)
		kfree(vm->pools[slot]);
	kfree(vm);
}

int dd_machine_start(struct dd_machine *machine, u64 epoch)
{
	struct dd_vm *vm;
	int err;

	dd_machine_stop(machine);
	vm = kmalloc(sizeof(*vm), GFP_KERNEL | __GFP_NOWARN);
	if (!vm)
		return -ENOMEM;
	err = dd_vm_init(vm, 0);
	if (err)
		goto free;

	scoped_guard(spinlock, &dd_lock) {
		vm->weight = machine->weight;
		err = dd_vm_add(&dd_directory, vm);
		if (!err) {
			machine->vm = vm;
			machine->epoch = epoch;
			return 0;
		}
	}
	dd_vm_destroy(vm);
free:
	kfree(vm);
	return err;
}

void dd_machine_reset(struct kvm *kvm)
{
	struct dd_machine *machine = xa_load(&machines, (unsigned long)kvm);

	if (!machine)
		return;
	guard(mutex)(&machine->mutex);
	dd_machine_stop(machine);
}

/* @kvm is only a key here, and may have been freed. */
void dd_machine_destroy(struct kvm *kvm)
{
	struct dd_machine *machine;

	scoped_guard(mutex, &machines_mutex)
		machine = xa_erase(&machines, (unsigned long)kvm);
	if (!machine)
		return;
	dd_machine_stop(machine);
	kfree(machine);
}

void dd_machines_destroy(void)
{
	struct dd_machine *machine;
	unsigned long key;

	xa_for_each(&machines, key, machine)
		dd_machine_destroy((struct kvm *)key);
}

void dd_machines_each(void (*fn)(struct dd_machine *machine, void *data), void *data)
{
	struct dd_machine *machine;
	unsigned long key;

	guard(mutex)(&machines_mutex);
	xa_for_each(&machines, key, machine)
		fn(machine, data);
}

/* Bytes of the host's that account for a machine's pages.  Needs dd_lock. */
u64 dd_machine_metadata(struct dd_machine *machine)
{
	u64 bytes = kmalloc_size_roundup(sizeof(*machine));
	struct dd_vm *vm = machine->vm;
	int slot;

	if (!vm)
		return bytes;
	bytes += kmalloc_size_roundup(sizeof(*vm));
	for (slot = 0; slot < DD_MAX_POOLS; slot++)
		if (vm->pools[slot])
			bytes += kmalloc_size_roundup(sizeof(struct dd_pool));
	bytes += (vm->used[DD_MEMORY] + vm->used[DD_SSD]) *
		 kmalloc_size_roundup(sizeof(struct dd_page));

	guard(rcu)();
	return bytes + rcu_dereference(vm->objects.tbl)->size * sizeof(void *);
}
