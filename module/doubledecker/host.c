// SPDX-License-Identifier: GPL-2.0
/*
 * DoubleDecker's host module.
 */

#include <linux/module.h>

#include <asm/kvm_cache_service.h>

#include "host.h"

#define UNSET	U64_MAX

DEFINE_SPINLOCK(dd_lock);
struct dd_directory dd_directory = { .max_objects = UNSET };

module_param_named(global, dd_directory.global, bool, 0644);
MODULE_PARM_DESC(global, "Evict a VM's oldest pages, whatever its pools' weights");
module_param_named(max_vm_pages, dd_directory.max_objects, ullong, 0644);
MODULE_PARM_DESC(max_vm_pages, "The most that one VM may have in all stores; 0 is 1 TiB");

static const struct kvm_cache_service service = {
	.call = dd_serve,
	.reset = dd_machine_reset,
	.destroy = dd_machine_destroy,
};

static int __init dd_host_init(void)
{
	int err;

	if (dd_directory.max_objects == UNSET)
		dd_directory.max_objects = dd_objects_in_ram(16);

	err = dd_memory_init();
	if (err)
		return err;
	err = dd_ssd_init();
	if (err)
		goto exit_memory;
	err = kvm_cache_service_register(&service);
	if (err)
		goto exit_ssd;
	err = dd_listing_init();
	if (!err)
		return 0;

	kvm_cache_service_unregister();
	dd_machines_destroy();
exit_ssd:
	dd_ssd_exit();
exit_memory:
	dd_memory_exit();
	return err;
}
module_init(dd_host_init);

static void __exit dd_host_exit(void)
{
	dd_listing_exit();
	kvm_cache_service_unregister();
	dd_machines_destroy();
	dd_ssd_exit();
	dd_memory_exit();
}
module_exit(dd_host_exit);

MODULE_DESCRIPTION("DoubleDecker: a cache of guests' pages, divided by VM and by cgroup");
MODULE_LICENSE("GPL");
