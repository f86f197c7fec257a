// SPDX-License-Identifier: GPL-2.0
/*
 * A lender that keeps to the protocol, and may return other bytes than it got.
 */
#include "mockpeer.h"

struct slot {
	unsigned int puts;
	bool full;
	uint8_t page[PAGE], older[PAGE];
};

/* Alters the copy of a slot's page, or returns false if it cannot yet. */
typedef bool cheat_fn(uint32_t slot, uint8_t *page);

static struct slot *store;

static bool take(struct link *link, struct slot *slot)
{
	memcpy(slot->older, slot->page, PAGE);
	if (!receive_bytes(link->fd, slot->page, PAGE))
		return false;
	slot->full = true;
	slot->puts++;
	if (options.dump && (fwrite(slot->page, PAGE, 1, options.dump) != 1 ||
			     fflush(options.dump)))
		err(1, "cannot write the dump");
	return true;
}

static bool give(struct link *link, struct message *message, cheat_fn *cheat)
{
	static uint8_t pages[MAX_COUNT][PAGE];
	int count = 0;

	for (int i = 0; i < message->count; i++) {
		uint32_t slot = message->slots[i];

		if (!store[slot].full) {
			message->slots[i] |= ABSENT;
			continue;
		}
		memcpy(pages[count], store[slot].page, PAGE);
		if (cheat && cheat(slot, pages[count]))
			puts("cheated");
		count++;
	}
	printf("served %d\n", count);
	message->type = PAGES;
	return send_message(link, message) && send_bytes(link->fd, pages, count * PAGE);
}

static bool answer(struct link *link, struct message *message, cheat_fn *cheat)
{
	for (int i = 0; i < message->count; i++)
		if (message->slots[i] >= options.slots)
			errx(1, "the module named slot %u", message->slots[i]);
	if ((message->type == PING) != !message->count)
		errx(1, "the module sent type %u with %u slots", message->type, message->count);

	switch (message->type) {
	case PUT:
		for (int i = 0; i < message->count; i++)
			if (!take(link, &store[message->slots[i]]))
				return false;
		return true;
	case GET:
		return give(link, message, cheat);
	case DROP:
		for (int i = 0; i < message->count; i++)
			store[message->slots[i]].full = false;
		return true;
	case PING:
		*message = pong(options.slots, LENDING);
		return send_message(link, message);
	default:
		errx(1, "the module sent type %u", message->type);
	}
}

/* Until the borrower hangs up. */
static void serve(cheat_fn *cheat)
{
	struct message message;
	struct link link;

	store = calloc(options.slots, sizeof(*store));
	if (!store)
		err(1, "calloc");
	link_open(&link);
	while (receive_message(&link, &message) && answer(&link, &message, cheat))
		;
	puts("dropped");
	close(link.fd);
	free(store);
}

static bool with_flipped_bit(uint32_t slot, uint8_t *page)
{
	page[random_between(0, PAGE - 1)] ^= 1 << random_between(0, 7);
	return true;
}

static bool with_neighbour(uint32_t slot, uint8_t *page)
{
	if ((slot ^ 1) >= options.slots || !store[slot ^ 1].full)
		return false;
	memcpy(page, store[slot ^ 1].page, PAGE);
	return true;
}

static bool with_older(uint32_t slot, uint8_t *page)
{
	if (store[slot].puts < 2)
		return false;
	memcpy(page, store[slot].older, PAGE);
	return true;
}

void lend(void)
{
	serve(NULL);
}

void flip_bit(void)
{
	serve(with_flipped_bit);
}

void swap_pages(void)
{
	serve(with_neighbour);
}

void old_page(void)
{
	serve(with_older);
}
