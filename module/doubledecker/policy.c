// SPDX-License-Identifier: GPL-2.0
/*
 * Who gives up pages when a store is full.
 *
 * This is Algorithm 1 of "DoubleDecker: A cooperative disk caching framework
 * for derivative clouds", by Debadatta Mishra, Prashanth and Purushottam
 * Kulkarni.  It is applied twice: to the VMs, then to the pools of the one that
 * it chose.  Nothing here has state or takes a lock.
 */

#include <linux/math64.h>

#include "policy.h"

/**
 * dd_entitle - Divide some pages by weight.
 * @shares: Among whom.  If none has any weight, all but the absent are equal.
 * @nr: How many they are.
 * @capacity: The pages.  Rounding leaves fewer than @nr of them to nobody.
 */
void dd_entitle(struct dd_share *shares, int nr, u64 capacity)
{
	int i, present = 0;
	u64 total = 0;

	for (i = 0; i < nr; i++) {
		total += shares[i].weight;
		present += !shares[i].absent;
	}
	for (i = 0; i < nr; i++) {
		struct dd_share *share = &shares[i];

		if (share->weight)
			share->entitlement = mul_u64_u64_div_u64(capacity, share->weight, total);
		else if (total || share->absent)
			share->entitlement = 0;
		else
			share->entitlement = div_u64(capacity, present);
	}
}

/* One that is empty has nothing to give, however little it is entitled to. */
static bool overuses(const struct dd_share *share, u64 batch)
{
	return share->used && share->used + batch > share->entitlement;
}

static bool underuses(const struct dd_share *share, u64 batch)
{
	return share->used + 2 * batch < share->entitlement;
}

/**
 * dd_pick_victim - Choose who gives up the next batch.
 * @shares: The candidates, with their entitlements.
 * @nr: How many they are.
 * @batch: The pages that an eviction takes.
 *
 * What some leave unused is lent to the over-users, by weight, and the victim
 * is the one that is furthest beyond its entitlement and its loan.  So while the
 * shares fill the capacity that was divided, nobody below its entitlement pays.
 *
 * A store that shrinks for its host's sake need not be full, and may have no
 * over-user.  Then the one that is closest to its entitlement pays.
 *
 * Return: The victim's index, or -1 if all are empty.
 */
int dd_pick_victim(const struct dd_share *shares, int nr, u64 batch)
{
	u64 unused = 0, weights = 0;
	bool overused = false;
	int i, victim = -1;
	s64 worst = 0;

	for (i = 0; i < nr; i++) {
		if (overuses(&shares[i], batch)) {
			overused = true;
			weights += shares[i].weight;
		} else if (underuses(&shares[i], batch)) {
			unused += shares[i].entitlement - shares[i].used;
		}
	}

	for (i = 0; i < nr; i++) {
		const struct dd_share *share = &shares[i];
		s64 excess = share->used - share->entitlement;

		if (overused ? !overuses(share, batch) : !share->used)
			continue;
		if (weights)
			excess -= mul_u64_u64_div_u64(unused, share->weight, weights);
		if (victim < 0 || excess > worst) {
			victim = i;
			worst = excess;
		}
	}
	return victim;
}
