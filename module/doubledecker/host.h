/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_HOST_H
#define _DOUBLEDECKER_HOST_H

#include <linux/kvm_host.h>

#include "directory.h"
#include "ssd.h"

#define DD_DEFAULT_WEIGHT	100
#define DD_MAX_WEIGHT		10000

/* A cache is not worth an OOM kill, or the reserves. */
#define DD_GFP	(GFP_KERNEL | __GFP_NORETRY | __GFP_NOMEMALLOC | __GFP_NOWARN)

static inline u64 dd_mib_to_pages(unsigned int mib)
{
	return (u64)mib << (20 - PAGE_SHIFT);
}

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
 * @reads: For each of them, the read of the SSD that it waits for, if any.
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
	struct dd_io *reads[DD_MAX_REQUESTS];
};

/* Protects dd_directory and all in it.  Taken in reclaim, never in interrupts. */
extern spinlock_t dd_lock;
extern struct dd_directory dd_directory;

/* machine.c */
struct dd_machine *dd_machine_of(struct kvm *kvm, gfp_t gfp);
int dd_machine_start(struct dd_machine *machine, u64 epoch);
void dd_machine_stop(struct dd_machine *machine);
void dd_machine_reset(struct kvm *kvm);
void dd_machine_destroy(struct kvm *kvm);
void dd_machines_destroy(void);
void dd_machines_each(void (*fn)(struct dd_machine *machine, void *data), void *data);
u64 dd_machine_metadata(struct dd_machine *machine);

/* store.c */
struct dd_page {
	struct dd_object object;
	union {
		/* By the object's store.  Zeroed, it is no data in either. */
		union {
			struct page *page;
			struct dd_block block;
		} data;
		struct rcu_head rcu;
	};
};

#define to_dd_page(ptr)	container_of(ptr, struct dd_page, object)

/* How many objects, each with up to four buckets, 1/@part of RAM can hold. */
static inline u64 dd_objects_in_ram(unsigned int part)
{
	size_t size = sizeof(struct dd_page) + 4 * sizeof(void *);

	return totalram_pages() / part * (PAGE_SIZE / size);
}

struct dd_page *dd_page_alloc(void);
struct dd_page *dd_page_copy(struct kvm_vcpu *vcpu, gpa_t address, const struct dd_pool *pool);
void dd_page_free(struct dd_page *stored);
void dd_pages_free(struct list_head *objects);
unsigned int dd_store_trim(enum dd_store store, u64 most);
void dd_store_resize(enum dd_store store, u64 pages);

/* memory.c */
struct page *dd_memory_keep(struct page *page);
void dd_memory_release(struct page *page);
int dd_memory_init(void);
void dd_memory_exit(void);

/* listing.c */
int dd_listing_init(void);
void dd_listing_exit(void);

/* serve.c */
long dd_serve(struct kvm_vcpu *vcpu, unsigned long address, unsigned long nr,
	      unsigned long epoch);

#endif /* _DOUBLEDECKER_HOST_H */
