// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of the choice of a lender.
 */

#include <kunit/test.h>

#include "placement.c"

#define LENDERS	4
#define BATCHES	1024

/* Count the batches that each lender gets, with evenly spread random numbers. */
static void share_out(struct kunit *test, const struct puma_offer *offers, int *got)
{
	int batch, last = 0;

	for (batch = 0; batch < BATCHES; batch++) {
		last = puma_place(offers, LENDERS, last, batch * (U32_MAX / BATCHES + 1));
		KUNIT_ASSERT_GE(test, last, 0);
		KUNIT_ASSERT_LT(test, last, LENDERS);
		got[last]++;
	}
}

#define EXPECT_SHARES(test, offers, ...)				\
	do {								\
		int got[LENDERS] = {}, want[LENDERS] = { __VA_ARGS__ };	\
									\
		share_out(test, offers, got);				\
		KUNIT_EXPECT_MEMEQ(test, got, want, sizeof(want));	\
	} while (0)

static void near_lenders_with_room_take_turns(struct kunit *test)
{
	static const struct puma_offer offers[LENDERS] = {
		{ true, true, 300 }, { true, true, 3000 },
		{ true, true, 500 }, { false, true, 10 },
	};

	EXPECT_SHARES(test, offers, BATCHES / 2, 0, BATCHES / 2, 0);
}

static void room_comes_before_latency(struct kunit *test)
{
	static const struct puma_offer offers[LENDERS] = {
		{ true, false, 300, 1000 }, { true, true, 3000 },
	};

	EXPECT_SHARES(test, offers, 0, BATCHES);
}

static void a_lender_that_is_not_yet_timed_gets_its_turn(struct kunit *test)
{
	static const struct puma_offer offers[LENDERS] = {
		{ true, true, 3000 }, { true, true, 0 },
	};

	EXPECT_SHARES(test, offers, BATCHES / 2, BATCHES / 2);
}

static void full_lenders_share_by_what_they_hold(struct kunit *test)
{
	static const struct puma_offer offers[LENDERS] = {
		{ true, false, 300, 1023 }, { false, false, 300, 9999 },
		{ true, false, 900, 3071 },
	};

	EXPECT_SHARES(test, offers, BATCHES / 4, 0, 3 * BATCHES / 4);
}

static void nobody_is_chosen_if_nobody_is_open(struct kunit *test)
{
	static const struct puma_offer offers[LENDERS] = { { false, true, 300, 5 } };

	KUNIT_EXPECT_EQ(test, puma_place(offers, LENDERS, 0, U32_MAX), -1);
}

static struct kunit_case placement_cases[] = {
	KUNIT_CASE(near_lenders_with_room_take_turns),
	KUNIT_CASE(room_comes_before_latency),
	KUNIT_CASE(a_lender_that_is_not_yet_timed_gets_its_turn),
	KUNIT_CASE(full_lenders_share_by_what_they_hold),
	KUNIT_CASE(nobody_is_chosen_if_nobody_is_open),
	{}
};

static struct kunit_suite placement_suite = {
	.name = "puma_placement",
	.test_cases = placement_cases,
};
kunit_test_suite(placement_suite);
