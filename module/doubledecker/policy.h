/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_POLICY_H
#define _DOUBLEDECKER_POLICY_H

#include <linux/types.h>

/**
 * struct dd_share - What one VM has of a store, or one pool of its VM's part.
 * @used: Pages that it holds.
 * @entitlement: Pages that its weight earns it.  Set by dd_entitle().
 * @weight: Against the others'.  With zero, it has only what they leave unused.
 * @absent: It is nobody, or has left the store.  Then it has no weight.
 */
struct dd_share {
	u64 used;
	u64 entitlement;
	u32 weight;
	bool absent;
};

void dd_entitle(struct dd_share *shares, int nr, u64 capacity);
int dd_pick_victim(const struct dd_share *shares, int nr, u64 batch);

#endif /* _DOUBLEDECKER_POLICY_H */
