/* SPDX-License-Identifier: GPL-2.0 */
/*
 * PUMA: machines lend each other their idle memory as page cache, over TCP.
 *
 * The design follows Maxime Lorrillere's thesis, "Caches collaboratifs noyau
 * adaptés aux environnements virtualisés".
 */
#ifndef PUMA_H
#define PUMA_H

#include <linux/atomic.h>
#include <linux/bitmap.h>
#include <linux/slab.h>
#include <linux/socket.h>
#include <linux/types.h>

/* Read with READ_ONCE(): configfs changes them at any time. */
struct puma_settings {
	bool exclusive;
	unsigned int get_timeout_ms;
	unsigned long lend_limit_pages;
};

extern struct puma_settings puma_settings;

/* Each has a file of the same name in configfs. */
enum puma_stat {
	PUMA_BORROWED_PAGES,
	PUMA_CONNECTIONS,
	PUMA_GET_MESSAGES,
	PUMA_GET_OVERFLOWS,
	PUMA_GET_PAGES,
	PUMA_GET_TIMEOUTS,
	PUMA_GET_WAIT_US,
	PUMA_LOST_PAGES,
	PUMA_POOL_FULL,
	PUMA_POOL_HITS,
	PUMA_POOL_PAGES_USED,
	PUMA_PUT_MESSAGES,
	PUMA_PUT_PAGES,

	PUMA_LEND_ACCEPTED,
	PUMA_LEND_EVICTED,
	PUMA_LEND_REFUSED,
	PUMA_LEND_SERVED,
	PUMA_LENT_PAGES,

	PUMA_PROTOCOL_ERRORS,
	PUMA_NR_STATS
};

extern atomic_long_t puma_stats[PUMA_NR_STATS];

static inline void puma_count(enum puma_stat stat, long nr)
{
	atomic_long_add(nr, &puma_stats[stat]);
}

/* A reader is usually waiting for these threads. */
#define PUMA_THREAD_NICE	(-10)

/* For state whose size a peer decides.  Free with kvfree(). */
#define PUMA_GFP_PEER		(GFP_KERNEL | __GFP_NOWARN)

static inline unsigned long *puma_bitmap_alloc(u32 nr_slots)
{
	return kvcalloc(BITS_TO_LONGS(nr_slots), sizeof(long), PUMA_GFP_PEER);
}

/* address.c.  AF_UNSPEC stands for no address, and is written as a blank. */
int puma_address_parse(const char *text, struct sockaddr_storage *address);
ssize_t puma_address_show(const struct sockaddr_storage *address, char *page);

/* config.c */
int puma_config_init(void);
void puma_config_exit(void);

#endif /* PUMA_H */
