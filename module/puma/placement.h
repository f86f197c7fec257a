/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_PLACEMENT_H
#define PUMA_PLACEMENT_H

#include <linux/types.h>

/**
 * struct puma_offer - A lender, as a place for the next batch of pages.
 * @open: It takes pages at all.
 * @has_room: They would displace none that it holds.
 * @latency_us: Its long average, or zero if that is not known yet.
 * @held: How many pages of ours it has.
 */
struct puma_offer {
	bool open;
	bool has_room;
	u32 latency_us;
	u32 held;
};

int puma_place(const struct puma_offer *offers, unsigned int nr, unsigned int last,
	       u32 random);

#endif /* PUMA_PLACEMENT_H */
