// SPDX-License-Identifier: GPL-2.0
/*
 * An honest borrower, which expects every page back as it was put.
 */
#include "mockpeer.h"

#include <signal.h>

#define HELD		8

static uint32_t slots[HELD];
static uint8_t pages[HELD][PAGE];

static void put(struct link *link, int first, int count)
{
	struct message message = { PUT, count };

	memcpy(message.slots, &slots[first], count * sizeof(slots[0]));
	random_bytes(pages[first], count * PAGE);
	need(send_message(link, &message) && send_bytes(link->fd, pages[first], count * PAGE));
}

static void ask(struct link *link, const struct message *question, const struct message *expected,
		struct message *answer)
{
	need(send_message(link, question) && receive_message(link, answer));
	if (answer->type != expected->type || answer->count != expected->count)
		errx(1, "type %u was answered by type %u with %u slots", question->type,
		     answer->type, answer->count);
}

static void get_all_but(struct link *link, int dropped)
{
	struct message get = { GET, HELD }, expected = { PAGES, HELD }, answer;
	uint8_t page[PAGE];

	memcpy(get.slots, slots, sizeof(slots));
	ask(link, &get, &expected, &answer);
	for (int i = 0; i < HELD; i++) {
		if (answer.slots[i] != (slots[i] | (i == dropped ? ABSENT : 0)))
			errx(1, "slot %#x was answered as %#x", slots[i], answer.slots[i]);
		if (i == dropped)
			continue;
		need(receive_bytes(link->fd, page, PAGE));
		if (memcmp(page, pages[i], PAGE))
			errx(1, "slot %#x holds wrong bytes", slots[i]);
	}
}

/* Use each type of message, and return how many pages came back. */
static int exercise(struct link *link)
{
	int dropped = random_between(0, HELD - 1);
	struct message drop = { DROP, 1, { slots[dropped] } }, ping = { PING };
	struct message expected = pong(0, LENDING), answer;

	need(send_message(link, &drop));
	get_all_but(link, dropped);
	put(link, dropped, 1);
	ask(link, &ping, &expected, &answer);
	if (answer.count && (!answer.slots[0] || answer.slots[1] != LENDING))
		errx(1, "the lender has room for %u pages, in state %u", answer.slots[0],
		     answer.slots[1]);
	return HELD - 1;
}

/* The slots lie all over the lender's offer, up to its last. */
static void move_in(struct link *link)
{
	uint32_t stretch;

	link_open(link);
	stretch = nr_slots(link) / HELD;
	for (int i = 0; i < HELD - 1; i++)
		slots[i] = i * stretch + random_between(0, stretch - 1);
	slots[HELD - 1] = nr_slots(link) - 1;
	put(link, 0, HELD);
}

void borrow_once(void)
{
	struct link link;

	move_in(&link);
	printf("served %d\n", exercise(&link));
	close(link.fd);
}

/* Keep one connection in use until SIGTERM, and use it once more after that. */
void borrow(void)
{
	struct timespec interval = { .tv_sec = 1 };
	struct link link;
	sigset_t end;

	sigemptyset(&end);
	sigaddset(&end, SIGTERM);
	sigprocmask(SIG_BLOCK, &end, NULL);

	move_in(&link);
	do {
		printf("served %d\n", exercise(&link));
	} while (sigtimedwait(&end, NULL, &interval) < 0);
	printf("served %d\n", exercise(&link));
	close(link.fd);
}
