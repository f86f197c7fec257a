/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The lending side.  Each connected borrower has a thread and a store.
 */
#ifndef PUMA_LENDER_H
#define PUMA_LENDER_H

#include <linux/mm_types.h>
#include <linux/workqueue.h>

#include "puma.h"

#define PUMA_MAX_BORROWERS	16

/**
 * struct puma_store - The pages held for one borrower.
 * @id: Below PUMA_MAX_BORROWERS, and unique among the open stores.
 * @nr_slots: How many the borrower may use.
 * @nr_pages: How many hold a page.
 * @lost: Slots emptied by us, of which the borrower has not been told.
 * @lost_cursor: Where the search of @lost starts.
 * @notify: Queued when a bit is set in @lost.
 * @discarding: The slot being emptied at the borrower's own request.
 * @closing: The borrower has gone.
 *
 * One thread calls put, get and drop.
 */
struct puma_store {
	unsigned int id;
	u32 nr_slots;
	atomic_long_t nr_pages;
	unsigned long *lost;
	u32 lost_cursor;
	struct delayed_work notify;
	u32 discarding;
	bool closing;
};

/* store.c */
int puma_stores_init(void);
void puma_stores_exit(void);
void puma_stores_enforce_limit(void);

int puma_store_open(struct puma_store *store, unsigned int id,
		    work_func_t notify);
void puma_store_close(struct puma_store *store);
void puma_store_put(struct puma_store *store, u32 slot, const void *data);
struct folio *puma_store_get(struct puma_store *store, u32 slot);
void puma_store_drop(struct puma_store *store, u32 slot);
unsigned int puma_store_take_lost(struct puma_store *store, u32 *slots,
				  unsigned int max);

/* lender.c */
int puma_lender_listen(const struct sockaddr_storage *address);
void puma_lender_address(struct sockaddr_storage *address);

#endif /* PUMA_LENDER_H */
