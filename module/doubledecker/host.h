/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_HOST_H
#define _DOUBLEDECKER_HOST_H

#include <linux/kvm_host.h>

#include "directory.h"

#define DD_DEFAULT_WEIGHT	100
#define DD_MAX_WEIGHT		10000

/**
 * struct dd_machine - A virtual machine that has called, or been given a weight.
 * @mutex: Serialises its calls and its reset.  Taken before guest memory is touched.
 * @pid: Of the thread that made it, which in QEMU is the main one.
 * @weight: Outlasts its reboots.
 * @epoch: The guest's, while it has @vm.
 * @vm: Its pages, from DD_HELLO on.  Changed under both @mutex and dd_lock.
 * @calls: Hypercalls that it has made.
 * @pages: Puts and gets in them.
 * @requests: The call in progress.  The guest cannot change this copy.
 */
struct dd_machine {
	struct mutex mutex;
	pid_t pid;
	u32 weight;
	u64 epoch;
	struct dd_vm *vm;
	u64 calls;
	u64 pages;
	struct dd_request requests[DD_MAX_REQUESTS];
};

/* Protects dd_directory and all in it.  Taken in reclaim, never in interrupts. */
extern spinlock_t dd_lock;
extern struct dd_directory dd_directory;

/* machine.c */
struct dd_machine *dd_machine_of(struct kvm *kvm);
int dd_machine_start(struct dd_machine *machine, u64 epoch);
void dd_machine_stop(struct dd_machine *machine);
void dd_machine_reset(struct kvm *kvm);
void dd_machine_destroy(struct kvm *kvm);
void dd_machines_destroy(void);
void dd_machines_each(void (*fn)(struct dd_machine *machine, void *data), void *data);

/* memory.c */
struct dd_page {
	struct dd_object object;
	union {
		struct page *page;
		struct rcu_head rcu;
	};
};

#define to_dd_page(ptr)	container_of(ptr, struct dd_page, object)

struct dd_page *dd_page_alloc(bool with_data);
void dd_page_free(struct dd_page *stored);
void dd_pages_free(struct list_head *objects);
void dd_memory_resize(u64 pages);
int dd_memory_init(void);
void dd_memory_exit(void);

/* serve.c */
long dd_serve(struct kvm_vcpu *vcpu, unsigned long address, unsigned long nr,
	      unsigned long epoch);

#endif /* _DOUBLEDECKER_HOST_H */
