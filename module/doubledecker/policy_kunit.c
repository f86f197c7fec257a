// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of entitlements, and of the choice of a victim.
 */

#include <kunit/test.h>
#include <linux/module.h>
#include <linux/prandom.h>

#include "policy.c"

#define BATCH		512
#define CAPACITY	(200 * BATCH)
#define MAX_SHARES	8

static int pick(struct dd_share *shares, int nr, u64 capacity)
{
	dd_entitle(shares, nr, capacity);
	return dd_pick_victim(shares, nr, BATCH);
}

#define PICK(shares)	pick(shares, ARRAY_SIZE(shares), CAPACITY)

static u64 total_used(const struct dd_share *shares, int nr)
{
	u64 used = 0;

	while (nr--)
		used += shares[nr].used;
	return used;
}

/* In each round, share i puts @rates[i] batches.  Only a full store evicts. */
static void settle(struct kunit *test, struct dd_share *shares, const int *rates, int nr)
{
	int round, i, put, victim;

	for (round = 0; round < 2 * CAPACITY / BATCH; round++) {
		for (i = 0; i < nr; i++) {
			for (put = 0; put < rates[i]; put++) {
				if (total_used(shares, nr) >= CAPACITY) {
					victim = pick(shares, nr, CAPACITY);
					KUNIT_ASSERT_GE(test, victim, 0);
					shares[victim].used -= BATCH;
				}
				shares[i].used += BATCH;
			}
		}
	}
}

#define EXPECT_PERCENT(test, share, percent) \
	KUNIT_EXPECT_LE(test, abs((s64)(share).used - CAPACITY / 100 * (percent)), 2 * BATCH)

static void entitlements_follow_the_weights(struct kunit *test)
{
	struct dd_share shares[] = { { .weight = 3 }, { .weight = 0 }, { .weight = 1 } };

	dd_entitle(shares, ARRAY_SIZE(shares), 1001);
	KUNIT_EXPECT_EQ(test, shares[0].entitlement, 750);
	KUNIT_EXPECT_EQ(test, shares[1].entitlement, 0);
	KUNIT_EXPECT_EQ(test, shares[2].entitlement, 250);
}

static void the_largest_weights_and_stores_do_not_overflow(struct kunit *test)
{
	struct dd_share shares[] = {
		{ .weight = U32_MAX },
		{ .weight = U32_MAX, .used = BIT_ULL(50) + BIT_ULL(49) },
		{ .weight = U32_MAX, .used = BIT_ULL(51) + BIT_ULL(48) },
		{ .weight = U32_MAX, .used = BIT_ULL(48) },
	};

	KUNIT_EXPECT_EQ(test, pick(shares, ARRAY_SIZE(shares), BIT_ULL(52)), 2);
	KUNIT_EXPECT_EQ(test, shares[0].entitlement, BIT_ULL(50));
}

static void with_no_weights_all_are_equal(struct kunit *test)
{
	struct dd_share shares[] = { { .used = 99 * BATCH }, { .used = 101 * BATCH } };

	KUNIT_EXPECT_EQ(test, PICK(shares), 1);
	KUNIT_EXPECT_EQ(test, shares[0].entitlement, CAPACITY / 2);
}

static void with_no_weights_the_absent_still_have_nothing(struct kunit *test)
{
	struct dd_share shares[] = { { .absent = true }, {}, {} };

	dd_entitle(shares, ARRAY_SIZE(shares), 1000);
	KUNIT_EXPECT_EQ(test, shares[0].entitlement, 0);
	KUNIT_EXPECT_EQ(test, shares[1].entitlement, 500);
	dd_entitle(shares, 1, 1000);
	KUNIT_EXPECT_EQ(test, shares[0].entitlement, 0);
}

static void weight_zero_has_only_what_the_others_leave(struct kunit *test)
{
	struct dd_share shares[] = { { .weight = 1 }, { .weight = 0 } };

	settle(test, shares, (int []){ 0, 1 }, 2);
	EXPECT_PERCENT(test, shares[1], 100);
	settle(test, shares, (int []){ 1, 8 }, 2);
	EXPECT_PERCENT(test, shares[1], 0);
}

static void with_no_over_user_the_nearest_to_it_pays(struct kunit *test)
{
	struct dd_share shares[] = {
		{ .weight = 70, .used = 100 * BATCH },
		{ .weight = 25, .used = 30 * BATCH },
		{ .weight = 5 },
	};

	KUNIT_EXPECT_EQ(test, PICK(shares), 1);
}

static void the_empty_never_pay(struct kunit *test)
{
	struct dd_share shares[] = { { .weight = 0 }, { .weight = 1 } };

	KUNIT_EXPECT_EQ(test, pick(shares, 0, CAPACITY), -1);
	KUNIT_EXPECT_EQ(test, PICK(shares), -1);
	shares[1].used = 1;
	KUNIT_EXPECT_EQ(test, PICK(shares), 1);
}

static void what_is_unused_is_lent_by_weight(struct kunit *test)
{
	/* The first is 70 over, with a loan of 75; the second 30, with 25. */
	struct dd_share shares[] = {
		{ .weight = 3, .used = 145 * BATCH },
		{ .weight = 1, .used = 55 * BATCH },
		{ .weight = 4 },
	};

	KUNIT_EXPECT_EQ(test, PICK(shares), 1);
}

static void shares_settle_at_their_weights_whatever_their_rates(struct kunit *test)
{
	struct dd_share shares[] = { { .weight = 50 }, { .weight = 30 }, { .weight = 20 } };

	settle(test, shares, (int []){ 1, 5, 0 }, 3);
	EXPECT_PERCENT(test, shares[0], 62);
	EXPECT_PERCENT(test, shares[1], 38);

	settle(test, shares, (int []){ 1, 5, 9 }, 3);
	EXPECT_PERCENT(test, shares[0], 50);
	EXPECT_PERCENT(test, shares[1], 30);
	EXPECT_PERCENT(test, shares[2], 20);
}

static void in_a_full_store_nobody_below_its_entitlement_pays(struct kunit *test)
{
	struct dd_share shares[MAX_SHARES];
	struct rnd_state state;
	int trial, nr, i, victim;

	prandom_seed_state(&state, 1);
	for (trial = 0; trial < 10000; trial++) {
		/* Use of less than a batch is where the thresholds matter. */
		u32 most = BATCH << (trial % 6);

		nr = 1 + prandom_u32_state(&state) % MAX_SHARES;
		for (i = 0; i < nr; i++) {
			shares[i].weight = prandom_u32_state(&state) % 5;
			shares[i].used = prandom_u32_state(&state) % 4 ?
					 prandom_u32_state(&state) % most : 0;
		}
		shares[0].used++;

		victim = pick(shares, nr, total_used(shares, nr));
		KUNIT_ASSERT_GE_MSG(test, victim, 0, "trial %d", trial);
		KUNIT_ASSERT_GT_MSG(test, shares[victim].used, 0, "trial %d", trial);
		KUNIT_ASSERT_GE_MSG(test, shares[victim].used, shares[victim].entitlement,
				    "trial %d", trial);
	}
}

static struct kunit_case policy_cases[] = {
	KUNIT_CASE(entitlements_follow_the_weights),
	KUNIT_CASE(the_largest_weights_and_stores_do_not_overflow),
	KUNIT_CASE(with_no_weights_all_are_equal),
	KUNIT_CASE(with_no_weights_the_absent_still_have_nothing),
	KUNIT_CASE(weight_zero_has_only_what_the_others_leave),
	KUNIT_CASE(with_no_over_user_the_nearest_to_it_pays),
	KUNIT_CASE(the_empty_never_pay),
	KUNIT_CASE(what_is_unused_is_lent_by_weight),
	KUNIT_CASE(shares_settle_at_their_weights_whatever_their_rates),
	KUNIT_CASE(in_a_full_store_nobody_below_its_entitlement_pays),
	{}
};

static struct kunit_suite policy_suite = {
	.name = "doubledecker_policy",
	.test_cases = policy_cases,
};

kunit_test_suite(policy_suite);

MODULE_DESCRIPTION("KUnit tests of DoubleDecker");
MODULE_LICENSE("GPL");
