/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_POOL_H
#define PUMA_POOL_H

#include <linux/types.h>

/**
 * struct puma_put - An evicted page on its way to a lender.
 * @list: In the session's queue.
 * @hash: In its table, by @slot.
 * @page: The copy.
 * @ticket: Its name.
 * @slot: Where the lender is to keep it.
 * @replaces: The lender may have an older page there.
 */
struct puma_put {
	struct list_head list;
	struct hlist_node hash;
	struct page *page;
	u64 ticket;
	u32 slot;
	bool replaces;
};

int puma_pool_create(void);
void puma_pool_destroy(void);
unsigned int puma_pool_size(void);

/* Neither sleeps, and an empty pool gives NULL. */
struct puma_put *puma_pool_take(void);
void puma_pool_return(struct puma_put *put);

#endif /* PUMA_POOL_H */
