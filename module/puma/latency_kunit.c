// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of latency control.
 */

#include <kunit/test.h>

#include "latency.c"

static const struct puma_latency_limits limits = {
	.short_term = { .resume_us = 4000, .pause_us = 8000 },
	.long_term = { .resume_us = 4000, .pause_us = 5000 },
};

/* Run up to @most periods at @us, and return after how many the verdict changed. */
static int periods_to_change(struct puma_latency *latency, u64 us, int most)
{
	bool before = latency->slow;
	int i;

	for (i = 1; i <= most; i++) {
		puma_latency_sample(latency, us * NSEC_PER_USEC);
		puma_latency_end_period(latency, &limits);
		if (latency->slow != before)
			return i;
	}
	return 0;
}

static void a_link_that_starts_slow_is_paused_at_once(struct kunit *test)
{
	struct puma_latency latency = {};

	KUNIT_EXPECT_EQ(test, periods_to_change(&latency, 6000, 100), 1);
}

static void the_short_average_catches_a_large_rise(struct kunit *test)
{
	struct puma_latency latency = {};

	KUNIT_EXPECT_EQ(test, periods_to_change(&latency, 300, 100), 0);
	KUNIT_EXPECT_EQ(test, periods_to_change(&latency, 20000, 100), 1);
	KUNIT_EXPECT_LT(test, latency.long_us, limits.long_term.pause_us);
}

static void the_long_average_catches_a_small_one_that_lasts(struct kunit *test)
{
	struct puma_latency latency = {};

	periods_to_change(&latency, 300, 100);
	KUNIT_EXPECT_GT(test, periods_to_change(&latency, 6000, 100), 5);
	KUNIT_EXPECT_LT(test, latency.short_us, limits.short_term.pause_us);
}

static void between_the_thresholds_nothing_changes(struct kunit *test)
{
	struct puma_latency latency = {};

	KUNIT_EXPECT_EQ(test, periods_to_change(&latency, 4500, 200), 0);
	KUNIT_EXPECT_GT(test, periods_to_change(&latency, 50000, 200), 0);
	KUNIT_EXPECT_EQ(test, periods_to_change(&latency, 4500, 200), 0);
	KUNIT_EXPECT_GT(test, periods_to_change(&latency, 4000, 200), 0);
	KUNIT_EXPECT_FALSE(test, latency.slow);
}

static void only_the_best_round_trip_of_a_period_counts(struct kunit *test)
{
	struct puma_latency latency = {};

	puma_latency_sample(&latency, U64_MAX);
	KUNIT_EXPECT_TRUE(test, puma_latency_doubtful(&latency, &limits));
	puma_latency_sample(&latency, 300 * NSEC_PER_USEC);
	puma_latency_sample(&latency, NSEC_PER_SEC);
	KUNIT_EXPECT_FALSE(test, puma_latency_doubtful(&latency, &limits));

	puma_latency_end_period(&latency, &limits);
	puma_latency_end_period(&latency, &limits);	/* an empty one */
	KUNIT_EXPECT_EQ(test, latency.short_us, 300);
	KUNIT_EXPECT_EQ(test, latency.long_us, 300);
}

static struct kunit_case latency_cases[] = {
	KUNIT_CASE(a_link_that_starts_slow_is_paused_at_once),
	KUNIT_CASE(the_short_average_catches_a_large_rise),
	KUNIT_CASE(the_long_average_catches_a_small_one_that_lasts),
	KUNIT_CASE(between_the_thresholds_nothing_changes),
	KUNIT_CASE(only_the_best_round_trip_of_a_period_counts),
	{}
};

static struct kunit_suite latency_suite = {
	.name = "puma_latency",
	.test_cases = latency_cases,
};
kunit_test_suite(latency_suite);
