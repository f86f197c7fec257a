// SPDX-License-Identifier: GPL-2.0
/*
 * /proc/doubledecker: the stores, VMs and pools; and the VMs' weights.
 */

#include <linux/cleanup.h>
#include <linux/proc_fs.h>
#include <linux/seq_file.h>

#include <asm/kvm_cache_service.h>

#include "host.h"

static const char *const store_names[DD_NR_STORES] = { "memory", "ssd" };

static void show_vm(struct seq_file *m, struct dd_machine *machine)
{
	struct dd_vm *vm = machine->vm;
	enum dd_store store;

	seq_printf(m, "vm pid=%d weight=%u", machine->pid, machine->weight);
	for (store = 0; store < DD_NR_STORES; store++)
		seq_printf(m, " %s_used=%llu %s_entitlement=%llu",
			   store_names[store], vm ? vm->used[store] : 0,
			   store_names[store], vm ? dd_vm_entitlement(vm, store) : 0);
	seq_printf(m, " calls=%llu pages=%llu metadata=%llu\n", READ_ONCE(machine->calls),
		   READ_ONCE(machine->pages), dd_machine_metadata(machine));
}

static void show_pool(struct seq_file *m, struct dd_pool *pool)
{
	enum dd_store store;

	seq_printf(m, "pool id=%llu weight=%u store=%s", pool->id, pool->weight,
		   store_names[pool->store]);
	for (store = 0; store < DD_NR_STORES; store++)
		seq_printf(m, " %s_used=%llu", store_names[store], pool->used[store]);
	seq_printf(m, " entitlement=%llu hits=%llu evictions=%llu\n", dd_pool_entitlement(pool),
		   READ_ONCE(pool->hits), pool->evictions);
}

static void show_machine(struct dd_machine *machine, void *m)
{
	struct dd_pool *pool;
	int slot;

	scoped_guard(spinlock, &dd_lock)
		show_vm(m, machine);

	for (slot = 0; slot < DD_MAX_POOLS; slot++) {
		guard(spinlock)(&dd_lock);
		pool = machine->vm ? dd_pool_find(machine->vm, slot) : NULL;
		if (pool)
			show_pool(m, pool);
	}
}

static void show_store(struct seq_file *m, enum dd_store store)
{
	guard(spinlock)(&dd_lock);
	seq_printf(m, "store name=%s capacity=%llu used=%llu", store_names[store],
		   dd_directory.capacity[store], dd_directory.used[store]);
}

static int show(struct seq_file *m, void *v)
{
	struct dd_ssd_stats *stats = &dd_ssd_stats;

	show_store(m, DD_MEMORY);
	seq_putc(m, '\n');
	show_store(m, DD_SSD);
	seq_printf(m, " reads=%lld writes=%lld errors=%lld corrupt=%lld timeouts=%lld\n",
		   atomic64_read(&stats->reads), atomic64_read(&stats->writes),
		   atomic64_read(&stats->errors), atomic64_read(&stats->corrupt),
		   atomic64_read(&stats->timeouts));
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
	/* KVM's shrinker takes the lock that we are called under. */
	machine = dd_machine_of(kvm, GFP_ATOMIC);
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
	return kvm_cache_service_visit_vms(set_weight, &new) ?: new.found ? size : -ESRCH;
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

int dd_listing_init(void)
{
	return proc_create("doubledecker", 0600, NULL, &listing_ops) ? 0 : -ENOMEM;
}

void dd_listing_exit(void)
{
	remove_proc_entry("doubledecker", NULL);
}
