// SPDX-License-Identifier: GPL-2.0
/*
 * DoubleDecker's host module: its settings, and /proc/doubledecker.
 */

#include <linux/cleanup.h>
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/seq_file.h>

#include <asm/kvm_cache_service.h>

#include "host.h"

#define MIB_SHIFT	(20 - PAGE_SHIFT)

DEFINE_SPINLOCK(dd_lock);
struct dd_directory dd_directory;

static unsigned int memory_mib;

static int set_memory_mib(const char *text, const struct kernel_param *param)
{
	int err = param_set_uint_minmax(text, param, 0, totalram_pages() >> MIB_SHIFT);

	if (!err)
		dd_memory_resize((u64)memory_mib << MIB_SHIFT);
	return err;
}

module_param_call(memory_mib, set_memory_mib, param_get_uint, &memory_mib, 0644);
MODULE_PARM_DESC(memory_mib, "Size of the memory store");
module_param_named(global, dd_directory.global, bool, 0644);
MODULE_PARM_DESC(global, "Evict a VM's oldest pages, whatever its pools' weights");
module_param_named(max_vm_pages, dd_directory.max_objects, ullong, 0644);
MODULE_PARM_DESC(max_vm_pages, "The most that one VM may have in all stores; 0 is no limit");

static void show_machine(struct dd_machine *machine, void *m)
{
	struct dd_pool *pool;
	int slot;

	scoped_guard(spinlock, &dd_lock)
		seq_printf(m, "vm pid=%d weight=%u used=%llu entitlement=%llu calls=%llu pages=%llu\n",
			   machine->pid, machine->weight,
			   machine->vm ? machine->vm->used[DD_MEMORY] : 0,
			   machine->vm ? dd_vm_entitlement(machine->vm, DD_MEMORY) : 0,
			   READ_ONCE(machine->calls), READ_ONCE(machine->pages));

	for (slot = 0; slot < DD_MAX_POOLS; slot++) {
		guard(spinlock)(&dd_lock);
		pool = machine->vm ? dd_pool_find(machine->vm, slot) : NULL;
		if (pool)
			seq_printf(m, "pool id=%llu weight=%u store=%s used=%llu entitlement=%llu evictions=%llu\n",
				   pool->id, pool->weight, pool->store == DD_SSD ? "ssd" : "memory",
				   pool->used[DD_MEMORY] + pool->used[DD_SSD],
				   dd_pool_entitlement(pool), pool->evictions);
	}
}

static int show(struct seq_file *m, void *v)
{
	scoped_guard(spinlock, &dd_lock)
		seq_printf(m, "store name=memory capacity=%llu used=%llu\n",
			   dd_directory.capacity[DD_MEMORY], dd_directory.used[DD_MEMORY]);
	dd_machines_each(show_machine, m);
	return 0;
}

struct new_weight {
	pid_t pid;
	u32 weight;
	bool found;
};

static int set_weight(struct kvm *kvm, void *data)
{
	struct new_weight *new = data;
	struct dd_machine *machine;

	if (kvm->userspace_pid != new->pid)
		return 0;
	machine = dd_machine_of(kvm);
	if (!machine)
		return -ENOMEM;

	guard(spinlock)(&dd_lock);
	machine->weight = new->weight;
	if (machine->vm)
		machine->vm->weight = new->weight;
	new->found = true;
	return 0;
}

/* "PID WEIGHT" */
static ssize_t write_weight(struct file *file, const char __user *from, size_t size, loff_t *pos)
{
	struct new_weight new = {};
	char line[32] = "", *weight = line, *pid;

	if (size >= sizeof(line))
		return -EINVAL;
	if (copy_from_user(line, from, size))
		return -EFAULT;
	pid = strsep(&weight, " ");
	if (!weight || kstrtoint(pid, 10, &new.pid) || new.pid <= 0 ||
	    kstrtou32(weight, 10, &new.weight))
		return -EINVAL;
	if (new.weight > DD_MAX_WEIGHT)
		return -ERANGE;
	return kvm_cache_service_for_each_vm(set_weight, &new) ?: new.found ? size : -ESRCH;
}

static int open_listing(struct inode *inode, struct file *file)
{
	return single_open(file, show, NULL);
}

static const struct proc_ops listing_ops = {
	.proc_open = open_listing,
	.proc_read = seq_read,
	.proc_write = write_weight,
	.proc_lseek = seq_lseek,
	.proc_release = single_release,
};

static const struct kvm_cache_service service = {
	.call = dd_serve,
	.reset = dd_machine_reset,
	.destroy = dd_machine_destroy,
};

static int __init dd_host_init(void)
{
	int err = dd_memory_init();

	if (err)
		return err;
	err = kvm_cache_service_register(&service);
	if (err)
		goto exit_memory;
	if (proc_create("doubledecker", 0600, NULL, &listing_ops))
		return 0;

	err = -ENOMEM;
	kvm_cache_service_unregister();
	dd_machines_destroy();
exit_memory:
	dd_memory_exit();
	return err;
}
module_init(dd_host_init);

static void __exit dd_host_exit(void)
{
	remove_proc_entry("doubledecker", NULL);
	kvm_cache_service_unregister();
	dd_machines_destroy();
	dd_memory_exit();
}
module_exit(dd_host_exit);

MODULE_DESCRIPTION("DoubleDecker: a cache of guests' pages, divided by VM and by cgroup");
MODULE_LICENSE("GPL");
