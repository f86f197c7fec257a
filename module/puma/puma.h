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
#include <linux/lending.h>
#include <linux/slab.h>
#include <linux/socket.h>
#include <linux/types.h>

#include "latency.h"

#define PUMA_DETECT_SHADOW	BIT(0)
#define PUMA_DETECT_PRESSURE	BIT(1)

/* Read with READ_ONCE(): configfs changes them at any time. */
struct puma_settings {
	/* As a borrower */
	bool exclusive;
	unsigned int get_timeout_ms;
	bool seal;
	bool sequential_filter;
	bool latency_control;
	struct puma_latency_limits latency;

	/* As a lender */
	unsigned long lend_limit_pages;
	unsigned long borrower_limit_pages;
	bool lend_paused;
	unsigned int detectors;
	unsigned int refault_threshold;
	unsigned int activation_threshold;
	unsigned int takeback_threshold;
	unsigned int pause_ms;
	struct lender lender;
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
	PUMA_LATENCY_PAUSES,
	PUMA_LOST_PAGES,
	PUMA_POOL_FULL,
	PUMA_POOL_HITS,
	PUMA_POOL_PAGES_USED,
	PUMA_PUT_MESSAGES,
	PUMA_PUT_PAGES,
	PUMA_SINGLE_GETS,
	PUMA_SINGLE_WAIT_US,

	PUMA_LEND_ACCEPTED,
	PUMA_LEND_BUSY,
	PUMA_LEND_EVICTED,
	PUMA_LEND_PAUSES,
	PUMA_LEND_REFUSED,
	PUMA_LEND_SERVED,
	PUMA_LENT_PAGES,

	PUMA_PROTOCOL_ERRORS,
	PUMA_ALTERED_PAGES,
	PUMA_AUTH_FAILURES,
	PUMA_FLOODS,
	PUMA_MALFORMED_MESSAGES,
	PUMA_PEER_TIMEOUTS,
	PUMA_VERSION_ERRORS,
	PUMA_NR_STATS
};

extern atomic_long_t puma_stats[PUMA_NR_STATS];

static inline void puma_count(enum puma_stat stat, long nr)
{
	atomic_long_add(nr, &puma_stats[stat]);
}

/* The errors with which a connection ends when the peer is to blame. */
#define PUMA_EALTERED	EBADMSG
#define PUMA_EAUTH	EKEYREJECTED
#define PUMA_EFLOOD	EDQUOT
#define PUMA_EMALFORMED	EPROTO
#define PUMA_ETIMEOUT	ETIME
#define PUMA_EVERSION	EPROTONOSUPPORT

/* stats.c.  Returns false, and counts nothing, for any other error. */
bool puma_count_offence(int err);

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
unsigned int puma_address_port(const struct sockaddr_storage *address);
bool puma_address_same_host(const struct sockaddr_storage *a,
			    const struct sockaddr_storage *b);

#endif /* PUMA_H */
