// SPDX-License-Identifier: GPL-2.0
/*
 * The protocol as an honest peer speaks it.  The module is held to it too.
 */
#include "mockpeer.h"

static bool authenticated(void)
{
	return options.version > 1;
}

static size_t hello_size(void)
{
	return authenticated() ? sizeof(struct hello) : offsetof(struct hello, nonce);
}

/* Connect, and compose a hello. */
void link_begin(struct link *link)
{
	*link = (struct link){
		.fd = next_connection(),
		.ours = { "PUMA", options.version, PAGE_SHIFT, options.lender ? options.slots : 0 },
	};
	random_bytes(link->ours.nonce, sizeof(link->ours.nonce));
}

static void derive(uint8_t *secret, const uint8_t *key, uint8_t purpose, const struct link *link)
{
	const size_t size = sizeof(struct hello);
	uint8_t input[1 + 2 * sizeof(struct hello)] = { purpose };

	memcpy(input + 1, options.lender ? &link->theirs : &link->ours, size);
	memcpy(input + 1 + size, options.lender ? &link->ours : &link->theirs, size);
	blake2s(secret, KEY_SIZE, key, input, sizeof(input));
}

void exchange_hellos(struct link *link, const uint8_t *key)
{
	struct direction *from_borrower = options.lender ? &link->in : &link->out;
	struct direction *from_lender = options.lender ? &link->out : &link->in;

	need(send_bytes(link->fd, &link->ours, hello_size()));
	need(receive_bytes(link->fd, &link->theirs, hello_size()));
	if (memcmp(&link->ours, &link->theirs, offsetof(struct hello, slots)))
		errx(1, "the module's hello is of version %u", link->theirs.version);
	if (options.lender != !link->theirs.slots)
		errx(1, "the module offers %u slots", link->theirs.slots);

	derive(from_borrower->proof, key, 1, link);
	derive(from_lender->proof, key, 2, link);
	derive(from_borrower->key, key, 3, link);
	derive(from_lender->key, key, 4, link);
}

void exchange_proofs(struct link *link)
{
	uint8_t proof[KEY_SIZE];

	need(send_bytes(link->fd, link->out.proof, KEY_SIZE));
	need(receive_bytes(link->fd, proof, KEY_SIZE));
	if (memcmp(proof, link->in.proof, KEY_SIZE))
		errx(1, "the module's proof is wrong");
}

void link_open(struct link *link)
{
	link_begin(link);
	exchange_hellos(link, options.key);
	if (authenticated())
		exchange_proofs(link);
}

uint32_t nr_slots(const struct link *link)
{
	return options.lender ? link->ours.slots : link->theirs.slots;
}

static size_t message_size(const struct message *message)
{
	return offsetof(struct message, slots) + message->count * sizeof(message->slots[0]);
}

static void next_tag(uint8_t *tag, struct direction *direction, const struct message *message)
{
	struct {
		uint64_t sequence;
		struct message message;
	} input = { direction->sequence++, *message };

	blake2s(tag, TAG_SIZE, direction->key, &input,
		sizeof(input.sequence) + message_size(message));
}

struct frame encode(struct link *link, const struct message *message)
{
	struct frame frame = { message_size(message) };

	memcpy(frame.bytes, message, frame.size);
	if (authenticated()) {
		next_tag(frame.bytes + frame.size, &link->out, message);
		frame.size += TAG_SIZE;
	}
	return frame;
}

bool send_message(struct link *link, const struct message *message)
{
	struct frame frame = encode(link, message);

	return send_bytes(link->fd, frame.bytes, frame.size);
}

bool receive_message(struct link *link, struct message *message)
{
	uint8_t tag[TAG_SIZE], expected[TAG_SIZE];

	if (!receive_bytes(link->fd, message, offsetof(struct message, slots)))
		return false;
	if (message->count > MAX_COUNT)
		errx(1, "the module sent %u slots", message->count);
	if (!receive_bytes(link->fd, message->slots, message->count * sizeof(message->slots[0])))
		return false;
	if (!authenticated())
		return true;
	if (!receive_bytes(link->fd, tag, TAG_SIZE))
		return false;
	next_tag(expected, &link->in, message);
	if (memcmp(tag, expected, TAG_SIZE))
		errx(1, "the module's tag is wrong");
	return true;
}

struct message pong(uint32_t room, enum lend_state state)
{
	return (struct message){ PONG, authenticated() ? 2 : 0, { room, state } };
}
