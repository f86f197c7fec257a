// SPDX-License-Identifier: GPL-2.0
/*
 * What the two stores have in common: their objects' lives, and their sizes.
 */

#include <linux/cleanup.h>
#include <linux/slab.h>

#include "host.h"

struct dd_page *dd_page_alloc(void)
{
	return kzalloc(sizeof(struct dd_page), DD_GFP);
}

static bool accepts(const struct dd_pool *pool)
{
	return READ_ONCE(dd_directory.capacity[pool->store]) &&
	       !(pool->store == DD_SSD && dd_ssd_congested(pool));
}

/* Copy a guest's page to a pool's store.  It is on nobody's account yet. */
struct dd_page *dd_page_copy(struct kvm_vcpu *vcpu, gpa_t address, const struct dd_pool *pool)
{
	enum dd_store store = pool->store;
	struct dd_page *stored;
	struct page *page;
	int err;

	if (!accepts(pool))
		return ERR_PTR(-ENOSPC);
	page = alloc_page(DD_GFP);
	if (!page)
		return ERR_PTR(-ENOMEM);
	stored = dd_page_alloc();
	err = stored ? kvm_vcpu_read_guest(vcpu, address, page_address(page), PAGE_SIZE) : -ENOMEM;

	if (!err && store == DD_SSD)
		err = dd_ssd_write(&stored->data.block, page, pool);
	else if (!err)
		stored->data.page = dd_memory_keep(page);
	put_page(page);
	if (err) {
		kfree(stored);
		return ERR_PTR(err);
	}
	stored->object.store = store;
	return stored;
}

void dd_page_free(struct dd_page *stored)
{
	if (stored->object.store == DD_SSD)
		dd_ssd_release(&stored->data.block);
	else if (stored->data.page)
		dd_memory_release(stored->data.page);
	kfree_rcu(stored, rcu);
}

void dd_pages_free(struct list_head *objects)
{
	struct dd_object *object, *next;

	list_for_each_entry_safe(object, next, objects, fifo) {
		dd_page_free(to_dd_page(object));
		cond_resched();
	}
}

/* Evict a batch, if the store has more than @most pages.  Returns how many. */
unsigned int dd_store_trim(enum dd_store store, u64 most)
{
	unsigned int nr = 0;
	LIST_HEAD(objects);

	scoped_guard(spinlock, &dd_lock)
		if (dd_directory.used[store] > most)
			nr = dd_evict(&dd_directory, store, &objects);
	dd_pages_free(&objects);
	return nr;
}

void dd_store_resize(enum dd_store store, u64 pages)
{
	scoped_guard(spinlock, &dd_lock)
		WRITE_ONCE(dd_directory.capacity[store], pages);
	while (dd_store_trim(store, pages))
		;
}
