// SPDX-License-Identifier: GPL-2.0
/*
 * Messages that must end a connection, from a peer that has the key.
 * Where an act has several forms, its rounds take them in turn.
 */
#include "mockpeer.h"

#define DRIP_MS		500
#define BURST		32
#define ALLOWANCE	4096
/* Far more than any allowance. */
#define ENDLESS		100000

static unsigned int turn;

static struct message seeded(const struct link *link, uint16_t type, uint16_t count)
{
	struct message message = { type, count };

	for (int i = 0; i < count; i++)
		message.slots[i] = random_between(0, nr_slots(link) - 1);
	return message;
}

/* A lender has nothing harmless to say until it is pinged. */
static struct message harmless(struct link *link)
{
	struct message message = { PING };

	if (!options.lender)
		return message;
	do {
		need(receive_message(link, &message));
	} while (message.type != PING);
	return pong(0, PAUSED_BY_HAND);
}

static void end_with(struct link *link, const struct message *message)
{
	send_message(link, message);
	await_drop(link->fd);
}

void wrong_tag(void)
{
	struct message message;
	struct frame frame;
	struct link link;

	link_open(&link);
	message = harmless(&link);
	switch (turn++ % 3) {
	case 0:
		frame = encode(&link, &message);
		frame.bytes[frame.size - random_between(1, TAG_SIZE)] ^= 1 << random_between(0, 7);
		send_bytes(link.fd, frame.bytes, frame.size);
		await_drop(link.fd);
		return;
	case 1:
		link.out.sequence++;
		break;
	default:
		memcpy(link.out.key, link.in.key, KEY_SIZE);
	}
	end_with(&link, &message);
}

void replayed_message(void)
{
	struct message message;
	struct link link;

	link_open(&link);
	message = harmless(&link);
	need(send_message(&link, &message));
	message = harmless(&link);
	link.out.sequence--;
	end_with(&link, &message);
}

/* Each has a right tag, and one thing wrong. */
void malformed(void)
{
	uint16_t type = options.lender ? random_between(PAGES, LOST) : random_between(PUT, DROP);
	struct message message;
	struct link link;

	link_open(&link);
	message = seeded(&link, type, random_between(3, MAX_COUNT));
	switch (turn++ % 6) {
	case 0:
		message.type = 0;
		break;
	case 1:
		message.type = random_between(PONG + 1, UINT16_MAX);
		break;
	case 2:
		message.count = 0;
		break;
	case 3:
		message.type = harmless(&link).type;
		break;
	case 4:
		message.slots[random_between(0, message.count - 1)] = nr_slots(&link);
		break;
	default:
		message.slots[random_between(0, message.count - 1)] =
			random_between(ABSENT + nr_slots(&link), UINT32_MAX);
	}
	end_with(&link, &message);
}

/* The slots that the header promises do follow. */
void oversized(void)
{
	static uint32_t words[1 + UINT16_MAX];
	uint32_t count = turn++ % 2 ? random_between(MAX_COUNT + 2, UINT16_MAX) : MAX_COUNT + 1;
	struct link link;

	link_open(&link);
	words[0] = (options.lender ? LOST : GET) | count << 16;
	send_bytes(link.fd, words, (1 + count) * sizeof(words[0]));
	await_drop(link.fd);
}

/* Send copies of @message until the module hangs up. */
static void flood(struct link *link, const struct message *message)
{
	static uint8_t burst[BURST * sizeof(struct frame)];

	for (int sent = 0; sent < ENDLESS; sent += BURST * (message->count ?: 1)) {
		size_t size = 0;

		for (int i = 0; i < BURST; i++) {
			struct frame frame = encode(link, message);

			memcpy(burst + size, frame.bytes, frame.size);
			size += frame.size;
		}
		if (!send_bytes(link->fd, burst, size) || hangs_up_within(link->fd, 1))
			break;
	}
	await_drop(link->fd);
}

/* Answers to no question, and questions from the side that only answers. */
void unsolicited(void)
{
	static const uint8_t page[PAGE];
	struct message message;
	struct link link;

	link_open(&link);
	switch (turn++ % 3) {
	case 0:
		message = seeded(&link, PAGES, 1);
		send_message(&link, &message);
		send_bytes(link.fd, page, PAGE);
		await_drop(link.fd);
		break;
	case 1:
		/* The first few may meet a ping. */
		message = pong(0, LENDING);
		flood(&link, &message);
		break;
	default:
		message = seeded(&link, options.lender ? GET : LOST, 1);
		end_with(&link, &message);
	}
}

/*
 * No silence is long: only a limit on the whole message ends this.  A borrower
 * drips a put's page.  A lender drips a notice, having said that it takes no pages.
 */
void slow_message(void)
{
	struct message message;
	struct frame frame;
	struct link link;

	link_open(&link);
	message = options.lender ? harmless(&link) : seeded(&link, PUT, 1);
	need(send_message(&link, &message));
	puts("begun");
	message = seeded(&link, LOST, MAX_COUNT);
	frame = encode(&link, &message);
	for (int i = 0; i < MAX_COUNT; i++) {
		if (!send_bytes(link.fd, &frame.bytes[i], 1) || hangs_up_within(link.fd, DRIP_MS)) {
			await_drop(link.fd);
			return;
		}
	}
	errx(1, "the module waited %d s for one message", MAX_COUNT * DRIP_MS / 1000);
}

static void endless(enum type type, uint16_t count)
{
	struct message message;
	struct link link;

	link_open(&link);
	message = seeded(&link, type, count);
	flood(&link, &message);
}

/* Gets use up the allowance, which the lender must grant, far sooner than pings would. */
void endless_pings(void)
{
	struct message message;
	struct link link;

	link_open(&link);
	for (int spent = 0; spent < ALLOWANCE; spent += MAX_COUNT) {
		message = seeded(&link, GET, MAX_COUNT);
		need(send_message(&link, &message) && receive_message(&link, &message));
	}
	message = seeded(&link, PING, 0);
	flood(&link, &message);
}

void endless_gets(void)
{
	endless(GET, MAX_COUNT);
}

void endless_drops(void)
{
	endless(DROP, MAX_COUNT);
}

void endless_losses(void)
{
	endless(LOST, MAX_COUNT);
}
