/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_GUEST_H
#define _DOUBLEDECKER_GUEST_H

#include <linux/cleancache.h>

#include "wire.h"

/* Cleancache's ticket is a pool's slot above the host's ticket. */
#define DD_SLOT_SHIFT	56

static inline unsigned int dd_slot_of(u64 ticket)
{
	return ticket >> DD_SLOT_SHIFT;
}

static inline u64 dd_number_of(u64 ticket)
{
	return ticket & (BIT_ULL(DD_SLOT_SHIFT) - 1);
}

/* outbox.c: what the host has yet to be told.  None of these sleeps. */
int dd_outbox_init(void);
void dd_outbox_exit(void);
int dd_outbox_add_pool(const struct cleancache_pool *pool);
void dd_outbox_change_pool(unsigned int slot, const struct cleancache_pool *pool);
void dd_outbox_remove_pool(unsigned int slot);
u64 dd_outbox_put(unsigned int slot, u64 pool_id, struct page *page);
u64 dd_outbox_migrate(unsigned int slot, u64 pool_id, u64 ticket);
void dd_outbox_drop(u64 ticket);
bool dd_outbox_filling(void);
bool dd_holds(u64 ticket);

/* And these are for the one caller. */
unsigned int dd_outbox_head(void);
unsigned int dd_outbox_collect(struct dd_request *requests, unsigned int room,
			       unsigned int until, bool *more);
int dd_outbox_answered(const struct dd_request *requests, unsigned int nr);
void dd_outbox_restart(bool open);

/* caller.c */
int dd_caller_init(void);
void dd_caller_exit(void);
void dd_caller_kick(void);
void dd_caller_kick_later(void);
void dd_caller_drain(void);
void dd_caller_get(struct list_head *fetches);
void dd_caller_usage(unsigned int slot, struct cleancache_pool_usage *usage);
bool dd_caller_just_took(u64 ticket);

#endif /* _DOUBLEDECKER_GUEST_H */
