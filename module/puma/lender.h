/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The lending side.  Each connection has a thread, and once the borrower has
 * proved itself, a store.
 */
#ifndef PUMA_LENDER_H
#define PUMA_LENDER_H

#include <linux/mm_types.h>
#include <linux/workqueue.h>

#include "link.h"
#include "puma.h"

#define PUMA_MAX_BORROWERS	16

/**
 * struct puma_store - The pages held for one connection.
 * @id: Below PUMA_MAX_BORROWERS, and unique among the open stores.
 * @address: The borrower's.
 * @nr_slots: How many the borrower may use.
 * @nr_pages: How many hold a page.
 * @host_pages: The same, for all the stores of the borrower's host.
 * @hand: Where eviction for the host's limit starts.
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
	struct sockaddr_storage address;
	u32 nr_slots;
	atomic_long_t nr_pages;
	atomic_long_t *host_pages;
	pgoff_t hand;
	unsigned long *lost;
	u32 lost_cursor;
	struct delayed_work notify;
	u32 discarding;
	bool closing;
};

/* store.c */
int puma_stores_init(void);
void puma_stores_exit(void);
void puma_stores_enforce_limits(void);
u32 puma_stores_offer(void);
ssize_t puma_stores_show(char *page);

int puma_store_open(struct puma_store *store, const struct sockaddr_storage *address,
		    u32 nr_slots, work_func_t notify);
void puma_store_close(struct puma_store *store);
void puma_store_put(struct puma_store *store, u32 slot, const void *data);
struct folio *puma_store_get(struct puma_store *store, u32 slot);
bool puma_store_drop(struct puma_store *store, u32 slot);
u32 puma_store_room(struct puma_store *store);
unsigned int puma_store_take_lost(struct puma_store *store, u32 *slots,
				  unsigned int max);

/* activity.c */
int puma_activity_start(void);
void puma_activity_stop(void);
enum puma_lend_state puma_lend_state(void);

/* lender.c */
struct puma_client;

struct puma_client *puma_client_start(struct socket *sock,
				      const struct sockaddr_storage *address);
bool puma_client_from(struct puma_client *client, const struct sockaddr_storage *host);
bool puma_client_admitted(struct puma_client *client);
bool puma_client_finished(struct puma_client *client);
void puma_client_disconnect(struct puma_client *client);
void puma_client_free(struct puma_client *client);

/* listener.c */
int puma_lender_listen(const struct sockaddr_storage *address);
void puma_lender_address(struct sockaddr_storage *address);
void puma_lender_disconnect(void);

#endif /* PUMA_LENDER_H */
