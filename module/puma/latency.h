/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_LATENCY_H
#define PUMA_LATENCY_H

#include <linux/types.h>

/* A peer is paused above @pause_us, until it is back at @resume_us or below. */
struct puma_band {
	unsigned int resume_us;
	unsigned int pause_us;
};

struct puma_latency_limits {
	struct puma_band short_term;
	struct puma_band long_term;
};

/**
 * struct puma_latency - How far away a lender is.  It starts zeroed.
 * @least_us: The best round trip of this period, or zero.
 * @short_us: The average of the last few periods' best; zero before the first.
 * @long_us: The same, over more periods.
 * @slow: The lender is not worth asking.
 *
 * The caller provides the locking.
 */
struct puma_latency {
	u32 least_us;
	u32 short_us;
	u32 long_us;
	bool slow;
};

void puma_latency_sample(struct puma_latency *latency, u64 ns);
bool puma_latency_doubtful(const struct puma_latency *latency,
			   const struct puma_latency_limits *limits);
void puma_latency_end_period(struct puma_latency *latency,
			     const struct puma_latency_limits *limits);

#endif /* PUMA_LATENCY_H */
