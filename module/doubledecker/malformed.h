/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_MALFORMED_H
#define _DOUBLEDECKER_MALFORMED_H

#include "wire.h"

#define MAX_WEIGHT	10000

/* A fault is counted when it is the only one, and has been refused as it should be. */
enum counter {
	/* What can be wrong with a request. */
	N_BAD_OP,
	N_LATE_HELLO,
	N_EARLY_STAT,
	N_EXCESS_GET,
	N_POOL_OVER_CAP,
	N_BAD_SLOT,
	N_EMPTY_SLOT,
	N_BAD_STORE,
	N_BAD_WEIGHT,
	N_PAGE_UNALIGNED,
	N_PAGE_STRADDLING,
	N_PAGE_WRAPPING,
	N_PAGE_OUTSIDE,
	N_OLD_TICKET,
	N_UNKNOWN_TICKET,
	N_LONG_RUN,
	N_WRAPPING_RUN,

	/* With a whole call. */
	N_BAD_COUNT,
	N_ZERO_EPOCH,
	N_STALE_EPOCH,
	N_AFTER_BYE,
	N_BAD_VERSION,
	N_ARRAY_OUTSIDE,
	N_ARRAY_STRADDLING,
	N_ARRAY_WRAPPING,

	N_VIOLATIONS,		/* answers that the protocol forbids */
	N_ARRAY_UNALIGNED,	/* calls that were served even so */
	N_MEMORY_PUTS,
	N_SSD_PUTS,
	N_MEMORY_HITS,
	N_SSD_HITS,
	N_MEMORY_MIGRATIONS,
	N_SSD_MIGRATIONS,
	N_DROPS,
	N_DESTROYED_POOLS,
	N_STATS,
	N_LOST,			/* pages found to have been evicted */
	N_PRIED,		/* misses of others' ticket numbers */
	N_MOST_POOLS,
	N_MOST_PAGES,
	N_RAM_END,
	NR_COUNTERS
};

struct kind {
	const char *name;
	int refusal;		/* of a fault */
};

/* malformed.c */
extern u64 counters[NR_COUNTERS];
extern const struct kind kinds[NR_COUNTERS];

__printf(1, 2) void violation(const char *format, ...);

/* malformed_call.c: the call being made, of which each request has a page of its own. */
extern struct dd_request sent[DD_MAX_REQUESTS], answers[DD_MAX_REQUESTS];

int call_init(void);
void call_exit(void);
u64 page_of(unsigned int index);
u32 stamp_of(unsigned int index);
bool page_holds(unsigned int index, u32 stamp);
u64 array_at(unsigned int offset);
long call_host(unsigned int nr, unsigned int offset, u64 address, u64 count, u64 epoch);
void check_unserved(unsigned int first, unsigned int nr);

/* malformed_model.c */
void model_reset(void);
void model_judge(unsigned int nr);

/* malformed_random.c */
void random_seed(u64 seed);
u32 below(u32 limit);
u64 random_word(void);
u64 at_least(u64 least);
u64 outside_ram(u64 own);
void random_requests(unsigned int nr, u64 *ticket);

#endif /* _DOUBLEDECKER_MALFORMED_H */
