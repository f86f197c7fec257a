// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of the wire format.
 */

#include <kunit/test.h>
#include <linux/module.h>
#include <linux/prandom.h>

/* A copy of our own, so that PUMA need export nothing, nor even be loaded. */
#include "wire.c"

#define SEED		0x5eed
#define ROUNDS		2000
#define HEADER_SIZE	sizeof(struct puma_header)

struct fixture {
	struct puma_message sent, received;
	struct puma_head head;
	struct rnd_state random;
};

static int wire_test_init(struct kunit *test)
{
	struct fixture *f = kunit_kzalloc(test, sizeof(*f), GFP_KERNEL);

	if (!f)
		return -ENOMEM;
	prandom_seed_state(&f->random, SEED);
	test->priv = f;
	return 0;
}

static u32 below(struct fixture *f, u32 limit)
{
	return prandom_u32_state(&f->random) % limit;
}

/* From an odd address, and with nothing behind it: KASAN sees any overrun. */
static int decode(struct kunit *test, const void *bytes, size_t size, u32 nr_slots)
{
	struct fixture *f = test->priv;
	u8 *copy = kmalloc(1 + size, GFP_KERNEL);
	int err;

	KUNIT_ASSERT_NOT_NULL(test, copy);
	memcpy(copy + 1, bytes, size);
	err = puma_decode_header(copy + 1, &f->received) ?:
	      puma_decode_slots(copy + 1 + HEADER_SIZE, &f->received, nr_slots);
	kfree(copy);
	return err;
}

static int send_and_decode(struct kunit *test, u32 nr_slots)
{
	struct fixture *f = test->priv;

	return decode(test, &f->head, puma_encode_head(&f->head, &f->sent), nr_slots);
}

static void assert_received_as_sent(struct kunit *test)
{
	struct fixture *f = test->priv;

	KUNIT_ASSERT_EQ(test, f->received.type, f->sent.type);
	KUNIT_ASSERT_EQ(test, f->received.count, f->sent.count);
	KUNIT_ASSERT_EQ(test, 0, memcmp(f->received.slots, f->sent.slots,
					puma_slots_size(&f->sent)));
}

static const u8 known_hello[] = {
	'P', 'U', 'M', 'A', 2, 0, PAGE_SHIFT, 0, 0x04, 0x03, 0x02, 0x01,
};

static void hello_has_known_bytes(struct kunit *test)
{
	struct puma_hello hello;
	u32 nr_slots = 0;

	puma_encode_hello(&hello, PUMA_VERSION, 0x01020304);
	KUNIT_ASSERT_EQ(test, sizeof(hello), sizeof(known_hello));
	KUNIT_EXPECT_MEMEQ(test, &hello, known_hello, sizeof(known_hello));
	KUNIT_EXPECT_EQ(test, puma_decode_hello(known_hello, PUMA_VERSION, &nr_slots), 0);
	KUNIT_EXPECT_EQ(test, nr_slots, 0x01020304);
}

static void hello_may_differ_in_its_offer_alone(struct kunit *test)
{
	const unsigned int first_of_version = 32, first_of_offer = 64;
	u8 bytes[sizeof(known_hello)];
	unsigned int bit;

	for (bit = 0; bit < BITS_PER_TYPE(bytes); bit++) {
		u32 nr_slots = 0;
		int err;

		memcpy(bytes, known_hello, sizeof(bytes));
		bytes[bit / 8] ^= BIT(bit % 8);
		err = puma_decode_hello(bytes, PUMA_VERSION, &nr_slots);

		if (bit < first_of_offer) {
			KUNIT_EXPECT_EQ_MSG(test, err, bit < first_of_version ?
					    -PUMA_EMALFORMED : -PUMA_EVERSION, "bit %u", bit);
			KUNIT_EXPECT_EQ(test, nr_slots, 0);
		} else {
			KUNIT_EXPECT_EQ_MSG(test, err, 0, "bit %u", bit);
			KUNIT_EXPECT_EQ(test, nr_slots, 0x01020304 ^ BIT(bit - first_of_offer));
		}
	}
}

static void message_has_known_bytes(struct kunit *test)
{
	static const u8 known[] = { 5, 0, 2, 0, 0x04, 0x03, 0x02, 0x01, 7, 0, 0, 0x80 };
	struct fixture *f = test->priv;

	f->sent.type = PUMA_MSG_PAGES;
	f->sent.count = 2;
	f->sent.slots[0] = 0x01020304;
	f->sent.slots[1] = 7 | PUMA_SLOT_ABSENT;

	KUNIT_EXPECT_EQ(test, puma_encode_head(&f->head, &f->sent), sizeof(known));
	KUNIT_EXPECT_MEMEQ(test, &f->head, known, sizeof(known));
	KUNIT_ASSERT_EQ(test, decode(test, known, sizeof(known), PUMA_MAX_SLOTS), 0);
	assert_received_as_sent(test);
}

static void types_have_known_numbers(struct kunit *test)
{
	static const enum puma_type types[] = {
		PUMA_MSG_PUT, PUMA_MSG_GET, PUMA_MSG_DROP, PUMA_MSG_PING,
		PUMA_MSG_PAGES, PUMA_MSG_LOST, PUMA_MSG_PONG,
	};
	struct fixture *f = test->priv;
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(types); i++) {
		const u8 known[] = { i + 1, 0, 0, 0 };

		f->sent.type = types[i];
		KUNIT_EXPECT_EQ(test, puma_encode_head(&f->head, &f->sent), sizeof(known));
		KUNIT_EXPECT_MEMEQ(test, &f->head, known, sizeof(known));
	}
}

static void every_count_makes_a_round_trip(struct kunit *test)
{
	struct fixture *f = test->priv;
	unsigned int type, count, i;

	for (type = PUMA_MSG_PUT; type <= PUMA_MSG_PONG; type++) {
		for (count = 0; count <= PUMA_MAX_BATCH; count++) {
			f->sent.type = type;
			f->sent.count = count;
			for (i = 0; i < count; i++)
				f->sent.slots[i] = below(f, PUMA_MAX_SLOTS);

			KUNIT_ASSERT_EQ(test, send_and_decode(test, PUMA_MAX_SLOTS), 0);
			assert_received_as_sent(test);
		}
	}
}

static void a_count_above_128_is_refused(struct kunit *test)
{
	struct fixture *f = test->priv;
	unsigned int count;

	for (count = 0; count <= U16_MAX; count++) {
		const u8 bytes[] = { PUMA_MSG_GET, 0, count & 0xff, count >> 8 };

		KUNIT_ASSERT_EQ_MSG(test, puma_decode_header(bytes, &f->received),
				    count <= 128 ? 0 : -EPROTO, "count %u", count);
	}
}

static void a_slot_out_of_range_is_refused_anywhere(struct kunit *test)
{
	static const u32 offers[] = { 1, 1000, PUMA_MAX_SLOTS };
	struct fixture *f = test->priv;
	unsigned int i, at;

	f->sent.type = PUMA_MSG_GET;
	f->sent.count = PUMA_MAX_BATCH;
	KUNIT_EXPECT_EQ(test, send_and_decode(test, 0), -EPROTO);

	for (i = 0; i < ARRAY_SIZE(offers); i++) {
		for (at = 0; at < PUMA_MAX_BATCH; at++) {
			f->sent.slots[at] = U32_MAX;
			KUNIT_ASSERT_EQ(test, send_and_decode(test, offers[i]), -EPROTO);
			f->sent.slots[at] = offers[i];
			KUNIT_ASSERT_EQ(test, send_and_decode(test, offers[i]), -EPROTO);
			f->sent.slots[at] = offers[i] - 1;
			KUNIT_ASSERT_EQ(test, send_and_decode(test, offers[i]), 0);
		}
	}
}

static void only_pages_may_be_absent(struct kunit *test)
{
	struct fixture *f = test->priv;
	unsigned int type;

	f->sent.count = 1;
	for (type = PUMA_MSG_PUT; type <= PUMA_MSG_LOST; type++) {
		f->sent.type = type;
		f->sent.slots[0] = 9 | PUMA_SLOT_ABSENT;
		KUNIT_EXPECT_EQ_MSG(test, send_and_decode(test, 10),
				    type == PUMA_MSG_PAGES ? 0 : -EPROTO, "type %u", type);
		KUNIT_EXPECT_EQ_MSG(test, send_and_decode(test, 9), -EPROTO, "type %u", type);
	}
}

static int check_count(enum puma_type type, unsigned int count, u16 version)
{
	struct puma_message message = { .type = type, .count = count };

	return puma_check_count(&message, version);
}

static void a_count_must_suit_its_type(struct kunit *test)
{
	unsigned int count;

	for (count = 0; count <= PUMA_MAX_BATCH; count++) {
		KUNIT_EXPECT_EQ(test, !check_count(PUMA_MSG_GET, count, 2), count > 0);
		KUNIT_EXPECT_EQ(test, !check_count(PUMA_MSG_PING, count, 2), count == 0);
		KUNIT_EXPECT_EQ(test, !check_count(PUMA_MSG_PONG, count, 2), count == 2);
		KUNIT_EXPECT_EQ(test, !check_count(PUMA_MSG_PONG, count, 1), count == 0);
	}
}

/* Pure noise would all be refused at its count, so damage good messages. */
static size_t make_damaged(struct fixture *f, u32 nr_slots)
{
	u8 *bytes = (u8 *)&f->head;
	unsigned int i, count;
	size_t size;

	f->sent.type = below(f, PUMA_MSG_PONG + 2);
	f->sent.count = below(f, PUMA_MAX_BATCH + 1);
	for (i = 0; i < f->sent.count; i++)
		f->sent.slots[i] = below(f, nr_slots);

	size = puma_encode_head(&f->head, &f->sent);
	for (i = 1 + below(f, 3); i; i--)
		bytes[below(f, size)] ^= BIT(below(f, 8));

	count = le16_to_cpu(f->head.header.count);
	return HEADER_SIZE + (count <= PUMA_MAX_BATCH ? count * sizeof(__le32) : 0);
}

static void what_is_accepted_is_safe_and_encodes_the_same(struct kunit *test)
{
	struct puma_head *again = kunit_kzalloc(test, sizeof(*again), GFP_KERNEL);
	struct fixture *f = test->priv;
	unsigned int round, i, accepted = 0;

	KUNIT_ASSERT_NOT_NULL(test, again);

	for (round = 0; round < ROUNDS; round++) {
		u32 nr_slots = 1 + below(f, PUMA_MAX_SLOTS);
		size_t size = make_damaged(f, nr_slots);

		if (decode(test, &f->head, size, nr_slots))
			continue;
		accepted++;

		KUNIT_ASSERT_EQ(test, puma_encode_head(again, &f->received), size);
		KUNIT_ASSERT_MEMEQ(test, again, &f->head, size);
		if (f->received.type == PUMA_MSG_PONG)	/* its words are not slots */
			continue;
		for (i = 0; i < f->received.count; i++) {
			u32 slot = f->received.slots[i];

			if (f->received.type == PUMA_MSG_PAGES)
				slot &= ~PUMA_SLOT_ABSENT;
			KUNIT_ASSERT_LT_MSG(test, slot, nr_slots, "round %u", round);
		}
	}

	KUNIT_EXPECT_GT(test, accepted, ROUNDS / 10);
	KUNIT_EXPECT_GT(test, ROUNDS - accepted, ROUNDS / 10);
}

static struct kunit_case wire_cases[] = {
	KUNIT_CASE(hello_has_known_bytes),
	KUNIT_CASE(hello_may_differ_in_its_offer_alone),
	KUNIT_CASE(message_has_known_bytes),
	KUNIT_CASE(types_have_known_numbers),
	KUNIT_CASE(every_count_makes_a_round_trip),
	KUNIT_CASE(a_count_above_128_is_refused),
	KUNIT_CASE(a_slot_out_of_range_is_refused_anywhere),
	KUNIT_CASE(only_pages_may_be_absent),
	KUNIT_CASE(a_count_must_suit_its_type),
	KUNIT_CASE(what_is_accepted_is_safe_and_encodes_the_same),
	{}
};

static struct kunit_suite wire_suite = {
	.name = "puma_wire",
	.init = wire_test_init,
	.test_cases = wire_cases,
};
kunit_test_suite(wire_suite);

MODULE_DESCRIPTION("KUnit tests of PUMA");
MODULE_LICENSE("GPL");
