// SPDX-License-Identifier: GPL-2.0
/*
 * The put pool: pages set aside for copies that wait to be sent, so that reclaim
 * allocates nothing.
 */

#include <linux/mempool.h>
#include <linux/mm.h>
#include <linux/moduleparam.h>
#include <linux/slab.h>

#include "pool.h"
#include "puma.h"

#define MIN_POOL_PAGES	32
#define MAX_POOL_PAGES	16384

/*
 * kswapd evicts in bursts of a few times the high watermark, faster than a link
 * takes them.  By default the pool holds such a burst, within reason.
 */
#define POOL_RAM_DIVISOR	16
#define MAX_DEFAULT_POOL_PAGES	4096

static unsigned int pool_pages;

static int set_pool_pages(const char *value, const struct kernel_param *param)
{
	return param_set_uint_minmax(value, param, MIN_POOL_PAGES, MAX_POOL_PAGES);
}

module_param_call(pool_pages, set_pool_pages, param_get_uint, &pool_pages, 0444);
MODULE_PARM_DESC(pool_pages, "Evicted pages that may wait to be sent (32-16384)");

static mempool_t *pool;

static void *alloc_put(gfp_t gfp, void *unused)
{
	struct puma_put *put = kmalloc(sizeof(*put), gfp);

	if (!put)
		return NULL;
	put->page = alloc_page(gfp);
	if (put->page)
		return put;
	kfree(put);
	return NULL;
}

static void free_put(void *element, void *unused)
{
	struct puma_put *put = element;

	__free_page(put->page);
	kfree(put);
}

int puma_pool_create(void)
{
	if (!pool_pages)
		pool_pages = clamp(totalram_pages() / POOL_RAM_DIVISOR,
				   MIN_POOL_PAGES, MAX_DEFAULT_POOL_PAGES);
	pool = mempool_create(pool_pages, alloc_put, free_put, NULL);
	return pool ? 0 : -ENOMEM;
}

void puma_pool_destroy(void)
{
	mempool_destroy(pool);
}

unsigned int puma_pool_size(void)
{
	return pool_pages;
}

struct puma_put *puma_pool_take(void)
{
	struct puma_put *put = mempool_alloc_preallocated(pool);

	puma_count(put ? PUMA_POOL_PAGES_USED : PUMA_POOL_FULL, 1);
	return put;
}

void puma_pool_return(struct puma_put *put)
{
	mempool_free(put, pool);
	puma_count(PUMA_POOL_PAGES_USED, -1);
}
