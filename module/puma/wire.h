/* SPDX-License-Identifier: GPL-2.0 */
/*
 * PUMA's protocol.  docs/puma-protocol.md has the whole of it.
 *
 * The borrower connects, and each side sends a hello.  The lender's offers a
 * number of slots, each for one page, which last as long as the connection.
 * Every later message is a header, a list of slots, a tag, and pages if its type
 * has them.  Integers are little-endian.
 */
#ifndef PUMA_WIRE_H
#define PUMA_WIRE_H

#include <linux/bits.h>
#include <linux/types.h>

#define PUMA_MAGIC		0x414d5550	/* "PUMA" */
#define PUMA_VERSION		2
#define PUMA_VERSION_OPEN	1	/* no nonces, proofs or tags; an empty PONG */

#define PUMA_NONCE_SIZE		32
#define PUMA_TAG_SIZE		16

#define PUMA_SLOT_BITS		28
#define PUMA_MAX_SLOTS		((u32)BIT(PUMA_SLOT_BITS))

/* Slots in one message. */
#define PUMA_MAX_BATCH		128

struct puma_hello {
	__le32 magic;
	__le16 version;
	__le16 page_shift;
	__le32 nr_slots;	/* zero from a borrower, and from a full lender */
};

/* Version 2's hello */
struct puma_challenge {
	struct puma_hello hello;
	u8 nonce[PUMA_NONCE_SIZE];
};

enum puma_type {
	/* From the borrower */
	PUMA_MSG_PUT = 1,	/* A page follows for each slot.  No answer. */
	PUMA_MSG_GET = 2,	/* Answered by PAGES, slot for slot, in order. */
	PUMA_MSG_DROP = 3,	/* Empty these slots.  No answer. */
	PUMA_MSG_PING = 4,	/* No slots.  Answered by PONG, in order. */

	/* From the lender */
	PUMA_MSG_PAGES = 5,	/* A page follows for each slot but the absent. */
	PUMA_MSG_LOST = 6,	/* These slots were evicted, or their put refused. */
	PUMA_MSG_PONG = 7,	/* In place of slots, the words below. */
};

enum puma_pong_word {
	PUMA_PONG_ROOM,		/* pages that would displace no lent page */
	PUMA_PONG_STATE,	/* enum puma_lend_state */
	PUMA_PONG_WORDS
};

/* Does the lender take new pages, or why not? */
enum puma_lend_state {
	PUMA_LENDING,
	PUMA_PAUSED_MANUAL,
	PUMA_PAUSED_REFAULTS,
	PUMA_PAUSED_PRESSURE,
	PUMA_NR_LEND_STATES
};

/* Or'ed into a slot of a PAGES message. */
#define PUMA_SLOT_ABSENT	((u32)BIT(31))

struct puma_header {
	__le16 type;
	__le16 count;
};

/* A message up to its pages.  The tag follows the last slot that it counts. */
struct puma_head {
	struct puma_header header;
	__le32 slots[PUMA_MAX_BATCH];
	u8 room_for_tag[PUMA_TAG_SIZE];
};

/* The same, in host byte order. */
struct puma_message {
	enum puma_type type;
	unsigned int count;
	u32 slots[PUMA_MAX_BATCH];
};

static inline size_t puma_slots_size(const struct puma_message *message)
{
	return message->count * sizeof(__le32);
}

void puma_encode_hello(struct puma_hello *hello, u16 version, u32 nr_slots);
size_t puma_encode_head(struct puma_head *head, const struct puma_message *message);

/* These read @bytes where they lie, aligned or not, and return 0 or an offence. */
int puma_decode_hello(const void *bytes, u16 version, u32 *nr_slots);
int puma_decode_header(const void *bytes, struct puma_message *message);
int puma_decode_slots(const void *bytes, struct puma_message *message, u32 nr_slots);
int puma_check_count(const struct puma_message *message, u16 version);

#endif /* PUMA_WIRE_H */
