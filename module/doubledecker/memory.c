// SPDX-License-Identifier: GPL-2.0
/*
 * The memory store: a page of the host's for each object, given up under pressure.
 */

#include <linux/moduleparam.h>
#include <linux/shrinker.h>
#include <linux/swap.h>

#include "host.h"

static struct shrinker *shrinker;
static unsigned int memory_mib;

static int set_memory_mib(const char *text, const struct kernel_param *param)
{
	int err = param_set_uint_minmax(text, param, 0, totalram_pages() / dd_mib_to_pages(1));

	if (!err)
		dd_store_resize(DD_MEMORY, dd_mib_to_pages(memory_mib));
	return err;
}

module_param_call(memory_mib, set_memory_mib, param_get_uint, &memory_mib, 0644);
MODULE_PARM_DESC(memory_mib, "Size of the memory store");

/* Take a reference, and count the page in MemAvailable. */
struct page *dd_memory_keep(struct page *page)
{
	get_page(page);
	inc_node_page_state(page, NR_KERNEL_MISC_RECLAIMABLE);
	return page;
}

void dd_memory_release(struct page *page)
{
	dec_node_page_state(page, NR_KERNEL_MISC_RECLAIMABLE);
	put_page(page);
}

static unsigned long count_pages(struct shrinker *shrinker, struct shrink_control *sc)
{
	return READ_ONCE(dd_directory.used[DD_MEMORY]) ?: SHRINK_EMPTY;
}

static unsigned long scan_pages(struct shrinker *shrinker, struct shrink_control *sc)
{
	unsigned int nr = dd_store_trim(DD_MEMORY, 0);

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
