// SPDX-License-Identifier: GPL-2.0
/*
 * Which lender gets the next batch of pages.
 *
 * Any hit beats the disk, so room comes before latency.  Lenders with room that
 * are about as near as the nearest take turns, which spreads both the load and
 * the loss when one leaves.  When all are full, each gets a share in proportion
 * to what it holds, so that a page lasts as long on one as on another.
 */

#include <linux/limits.h>
#include <linux/math64.h>
#include <linux/minmax.h>

#include "placement.h"

/* About as near: within this factor, and this much noise. */
#define NEAR_FACTOR	2
#define NEAR_SLACK_US	250

static int nearest_with_room(const struct puma_offer *offers, unsigned int nr,
			     unsigned int last)
{
	u64 best = U32_MAX;
	unsigned int i;

	for (i = 0; i < nr; i++)
		if (offers[i].open && offers[i].has_room && offers[i].latency_us)
			best = min_t(u64, best, offers[i].latency_us);

	for (i = 1; i <= nr; i++) {
		const struct puma_offer *offer = &offers[(last + i) % nr];

		if (offer->open && offer->has_room &&
		    offer->latency_us <= NEAR_FACTOR * best + NEAR_SLACK_US)
			return offer - offers;
	}
	return -1;
}

static u64 weight(const struct puma_offer *offer)
{
	return offer->open ? offer->held + 1ULL : 0;
}

static int by_share(const struct puma_offer *offers, unsigned int nr, u32 random)
{
	u64 total = 0, point;
	unsigned int i;

	for (i = 0; i < nr; i++)
		total += weight(&offers[i]);

	point = mul_u64_u32_shr(total, random, 32);
	for (i = 0; i < nr; i++) {
		if (point < weight(&offers[i]))
			return i;
		point -= weight(&offers[i]);
	}
	return -1;
}

/* Returns an index into @offers, or -1 if none is open.  @last had the last turn. */
int puma_place(const struct puma_offer *offers, unsigned int nr, unsigned int last,
	       u32 random)
{
	int chosen = nearest_with_room(offers, nr, last);

	return chosen >= 0 ? chosen : by_share(offers, nr, random);
}
