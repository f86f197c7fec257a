// SPDX-License-Identifier: GPL-2.0
/*
 * Latency control: is a lender still nearer than the disk?
 *
 * The short average catches a sudden, large rise, and the long one a lasting,
 * small one.  Both are of each period's best round trip.  The others include
 * time spent behind our own traffic, or waiting for a CPU, and going to the
 * disk would cure neither.
 */

#include <linux/compiler.h>
#include <linux/math.h>
#include <linux/math64.h>
#include <linux/minmax.h>
#include <linux/time64.h>

#include "latency.h"

/* A period's weight in each average is one over this. */
#define SHORT_PERIODS	2
#define LONG_PERIODS	8

#define MAX_US		(60 * USEC_PER_SEC)

void puma_latency_sample(struct puma_latency *latency, u64 ns)
{
	u32 us = clamp_t(u64, div_u64(ns, NSEC_PER_USEC), 1, MAX_US);

	latency->least_us = min_not_zero(latency->least_us, us);
}

/* Would more periods like this one keep the lender paused? */
bool puma_latency_doubtful(const struct puma_latency *latency,
			   const struct puma_latency_limits *limits)
{
	return latency->least_us > READ_ONCE(limits->short_term.resume_us) ||
	       latency->least_us > READ_ONCE(limits->long_term.resume_us);
}

/* Rounds towards @sample, so that a steady one is reached. */
static u32 blend(u32 average, u32 sample, unsigned int periods)
{
	if (!average)
		return sample;
	if (sample > average)
		return average + DIV_ROUND_UP(sample - average, periods);
	return average - DIV_ROUND_UP(average - sample, periods);
}

void puma_latency_end_period(struct puma_latency *latency,
			     const struct puma_latency_limits *limits)
{
	u32 short_us, long_us;

	if (!latency->least_us)
		return;
	short_us = blend(latency->short_us, latency->least_us, SHORT_PERIODS);
	long_us = blend(latency->long_us, latency->least_us, LONG_PERIODS);
	latency->least_us = 0;
	WRITE_ONCE(latency->short_us, short_us);
	WRITE_ONCE(latency->long_us, long_us);

	if (short_us > READ_ONCE(limits->short_term.pause_us) ||
	    long_us > READ_ONCE(limits->long_term.pause_us))
		WRITE_ONCE(latency->slow, true);
	else if (short_us <= READ_ONCE(limits->short_term.resume_us) &&
		 long_us <= READ_ONCE(limits->long_term.resume_us))
		WRITE_ONCE(latency->slow, false);
}
