// SPDX-License-Identifier: GPL-2.0
/*
 * Between messages and their bytes.  Nothing that a peer sends is trusted.
 */

#include <linux/errno.h>
#include <linux/mm.h>
#include <linux/string.h>
#include <linux/unaligned.h>

#include "puma.h"
#include "wire.h"

void puma_encode_hello(struct puma_hello *hello, u16 version, u32 nr_slots)
{
	*hello = (struct puma_hello){
		.magic = cpu_to_le32(PUMA_MAGIC),
		.version = cpu_to_le16(version),
		.page_shift = cpu_to_le16(PAGE_SHIFT),
		.nr_slots = cpu_to_le32(nr_slots),
	};
}

/* A peer's hello may differ from ours in its offer alone. */
int puma_decode_hello(const void *bytes, u16 version, u32 *nr_slots)
{
	const size_t fixed = offsetof(struct puma_hello, nr_slots);
	struct puma_hello ours;

	puma_encode_hello(&ours, version, 0);
	if (memcmp(bytes, &ours, sizeof(ours.magic)))
		return -PUMA_EMALFORMED;
	if (memcmp(bytes, &ours, fixed))
		return -PUMA_EVERSION;
	*nr_slots = get_unaligned_le32(bytes + fixed);
	return 0;
}

/* Returns how much of @head to send. */
size_t puma_encode_head(struct puma_head *head, const struct puma_message *message)
{
	unsigned int i;

	head->header.type = cpu_to_le16(message->type);
	head->header.count = cpu_to_le16(message->count);
	for (i = 0; i < message->count; i++)
		head->slots[i] = cpu_to_le32(message->slots[i]);

	return sizeof(head->header) + puma_slots_size(message);
}

/* Which types may come depends on the side, so the caller checks that. */
int puma_decode_header(const void *bytes, struct puma_message *message)
{
	const struct puma_header *header = bytes;

	message->type = get_unaligned_le16(&header->type);
	message->count = get_unaligned_le16(&header->count);
	return message->count > PUMA_MAX_BATCH ? -PUMA_EMALFORMED : 0;
}

/* A message that says nothing could be sent for ever at no cost to the sender. */
int puma_check_count(const struct puma_message *message, u16 version)
{
	bool right;

	if (message->type == PUMA_MSG_PING)
		right = !message->count;
	else if (message->type == PUMA_MSG_PONG)
		right = message->count == (version == PUMA_VERSION ? PUMA_PONG_WORDS : 0);
	else
		right = message->count;
	return right ? 0 : -PUMA_EMALFORMED;
}

/* Complete a @message whose header was accepted.  Slots are below @nr_slots. */
int puma_decode_slots(const void *bytes, struct puma_message *message, u32 nr_slots)
{
	u32 flags = message->type == PUMA_MSG_PAGES ? PUMA_SLOT_ABSENT : 0;
	const __le32 *slots = bytes;
	unsigned int i;

	for (i = 0; i < message->count; i++) {
		message->slots[i] = get_unaligned_le32(&slots[i]);
		if (message->type != PUMA_MSG_PONG &&
		    (message->slots[i] & ~flags) >= nr_slots)
			return -PUMA_EMALFORMED;
	}
	return 0;
}
