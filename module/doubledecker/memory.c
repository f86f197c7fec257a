// SPDX-License-Identifier: GPL-2.0
/*
 * The memory store: a page of the host's for each object, given up under pressure.
 */

#include <linux/cleanup.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/swap.h>

#include "host.h"

/* A cache is not worth an OOM kill, or the reserves. */
#define DD_GFP	(GFP_KERNEL | __GFP_NORETRY | __GFP_NOMEMALLOC | __GFP_NOWARN)

static struct shrinker *shrinker;

struct dd_page *dd_page_alloc(bool with_data)
{
	struct dd_page *stored = kzalloc(sizeof(*stored), DD_GFP);

	if (!stored || !with_data)
		return stored;
	stored->page = alloc_page(DD_GFP);
	if (!stored->page) {
		kfree(stored);
		return NULL;
	}
	inc_node_page_state(stored->page, NR_KERNEL_MISC_RECLAIMABLE);
	return stored;
}

void dd_page_free(struct dd_page *stored)
{
	if (stored->page) {
		dec_node_page_state(stored->page, NR_KERNEL_MISC_RECLAIMABLE);
		__free_page(stored->page);
	}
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

/* Evict a batch, if the store has more than @most pages. */
static unsigned int evict_above(u64 most)
{
	unsigned int nr = 0;
	LIST_HEAD(objects);

	scoped_guard(spinlock, &dd_lock)
		if (dd_directory.used[DD_MEMORY] > most)
			nr = dd_evict(&dd_directory, DD_MEMORY, &objects);
	dd_pages_free(&objects);
	return nr;
}

void dd_memory_resize(u64 pages)
{
	scoped_guard(spinlock, &dd_lock)
		dd_directory.capacity[DD_MEMORY] = pages;
	while (evict_above(pages))
		;
}

static unsigned long count_pages(struct shrinker *shrinker, struct shrink_control *sc)
{
	return READ_ONCE(dd_directory.used[DD_MEMORY]) ?: SHRINK_EMPTY;
}

static unsigned long scan_pages(struct shrinker *shrinker, struct shrink_control *sc)
{
	unsigned int nr = evict_above(0);

	if (!nr)
		return SHRINK_STOP;
	sc->nr_scanned = nr;
	mm_account_reclaimed_pages(nr);
	return nr;
}

int dd_memory_init(void)
{
	shrinker = shrinker_alloc(0, "doubledecker");
	if (!shrinker)
		return -ENOMEM;
	shrinker->count_objects = count_pages;
	shrinker->scan_objects = scan_pages;
	shrinker->batch = DD_BATCH;
	shrinker_register(shrinker);
	return 0;
}

void dd_memory_exit(void)
{
	shrinker_free(shrinker);
}
