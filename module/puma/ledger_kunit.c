// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of the ledger.
 */

#include <kunit/test.h>
#include <linux/prandom.h>

/* A copy of our own, with its own counters: those of a loaded PUMA stay put. */
#include "ledger.c"

atomic_long_t puma_stats[PUMA_NR_STATS];

#define SEED		0x5eed
#define ROUNDS		5000
/* More than one word of a bitmap, and not a whole number of them. */
#define NR_SLOTS	70

static int ledger_test_init(struct kunit *test)
{
	test->priv = kunit_kzalloc(test, sizeof(struct puma_ledger), GFP_KERNEL);
	return test->priv ? puma_ledger_init(test->priv, NR_SLOTS) : -ENOMEM;
}

static void ledger_test_exit(struct kunit *test)
{
	if (test->priv)
		puma_ledger_destroy(test->priv);
	KUNIT_EXPECT_EQ(test, atomic_long_read(&puma_stats[PUMA_BORROWED_PAGES]), 0);
}

static void a_full_ledger_replaces_its_oldest_page(struct kunit *test)
{
	struct puma_ledger *ledger = test->priv;
	u32 serial;

	for (serial = 0; serial <= NR_SLOTS; serial++)
		KUNIT_ASSERT_EQ(test, puma_ledger_add(ledger, serial), serial % NR_SLOTS);

	KUNIT_EXPECT_FALSE(test, puma_ledger_holds(ledger, 0, 0));
	KUNIT_EXPECT_TRUE(test, puma_ledger_holds(ledger, 0, NR_SLOTS));
	KUNIT_EXPECT_TRUE(test, puma_ledger_holds(ledger, 1, 1));
}

static void a_slot_out_of_range_is_not_held(struct kunit *test)
{
	KUNIT_EXPECT_FALSE(test, puma_ledger_holds(test->priv, NR_SLOTS, 0));
	KUNIT_EXPECT_FALSE(test, puma_ledger_holds(test->priv, U32_MAX, 0));
}

struct model {
	u32 serials[NR_SLOTS];		/* the last page put there */
	bool used[NR_SLOTS];
	bool unwanted[NR_SLOTS];
};

static void add_page(struct kunit *test, struct model *model, u32 serial)
{
	u32 slot = puma_ledger_add(test->priv, serial);

	KUNIT_ASSERT_LT(test, slot, NR_SLOTS);
	KUNIT_ASSERT_TRUE_MSG(test, !model->used[slot] || !memchr(model->used, false, NR_SLOTS),
			      "a page was replaced, though a slot was free");
	KUNIT_ASSERT_FALSE(test, puma_ledger_holds(test->priv, slot, model->serials[slot]));
	model->serials[slot] = serial;
	model->used[slot] = true;
	model->unwanted[slot] = false;
}

static void take_unwanted(struct kunit *test, struct model *model)
{
	u32 slots[2];
	unsigned int i, nr = puma_ledger_take_unwanted(test->priv, slots, ARRAY_SIZE(slots));

	for (i = 0; i < nr; i++) {
		KUNIT_ASSERT_LT(test, slots[i], NR_SLOTS);
		KUNIT_ASSERT_TRUE(test, model->unwanted[slots[i]]);
		model->unwanted[slots[i]] = false;
	}
	if (nr < ARRAY_SIZE(slots))
		KUNIT_ASSERT_NULL(test, memchr(model->unwanted, true, NR_SLOTS));
}

static void assert_agreement(struct kunit *test, const struct model *model)
{
	long nr_used = 0;
	u32 slot;

	for (slot = 0; slot < NR_SLOTS; slot++) {
		KUNIT_ASSERT_EQ(test, puma_ledger_holds(test->priv, slot, model->serials[slot]),
				model->used[slot]);
		nr_used += model->used[slot];
	}
	KUNIT_ASSERT_EQ(test, atomic_long_read(&puma_stats[PUMA_BORROWED_PAGES]), nr_used);
}

static void random_operations_agree_with_a_model(struct kunit *test)
{
	struct model model = {};
	struct rnd_state random;
	u32 round;

	prandom_seed_state(&random, SEED);
	for (round = 1; round <= ROUNDS; round++) {
		u32 slot = prandom_u32_state(&random) % NR_SLOTS;

		switch (prandom_u32_state(&random) % 6) {
		case 0:
			KUNIT_ASSERT_EQ(test, puma_ledger_lose(test->priv, slot), model.used[slot]);
			model.used[slot] = false;
			break;
		case 1:
		case 2:
			puma_ledger_drop(test->priv, slot);
			model.unwanted[slot] |= model.used[slot];
			model.used[slot] = false;
			break;
		case 3:
			take_unwanted(test, &model);
			break;
		default:
			add_page(test, &model, round);
		}
		assert_agreement(test, &model);
	}
}

static struct kunit_case ledger_cases[] = {
	KUNIT_CASE(a_full_ledger_replaces_its_oldest_page),
	KUNIT_CASE(a_slot_out_of_range_is_not_held),
	KUNIT_CASE(random_operations_agree_with_a_model),
	{}
};

static struct kunit_suite ledger_suite = {
	.name = "puma_ledger",
	.init = ledger_test_init,
	.exit = ledger_test_exit,
	.test_cases = ledger_cases,
};
kunit_test_suite(ledger_suite);
