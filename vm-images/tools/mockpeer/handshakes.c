// SPDX-License-Identifier: GPL-2.0
/*
 * Handshakes that must not succeed, in either role.
 */
#include "mockpeer.h"

#define CROWD		96
#define DRIP_MS		500

static void prove(struct link *link, const uint8_t *proof)
{
	need(send_bytes(link->fd, proof, KEY_SIZE));
	await_drop(link->fd);
}

void wrong_key(void)
{
	uint8_t key[KEY_SIZE];
	struct link link;

	memcpy(key, options.key, KEY_SIZE);
	key[random_between(0, KEY_SIZE - 1)] ^= 1 << random_between(0, 7);
	link_begin(&link);
	exchange_hellos(&link, key);
	prove(&link, link.out.proof);
}

/* In turn the other of versions 1 and 2, and a later one.  Version 1's hello is short. */
void wrong_version(void)
{
	static unsigned int turn;
	struct link link;

	link_begin(&link);
	link.ours.version = turn++ % 2 ? random_between(3, UINT16_MAX) : 3 - options.version;
	need(send_bytes(link.fd, &link.ours,
			link.ours.version == 1 ? offsetof(struct hello, nonce) : sizeof(link.ours)));
	await_drop(link.fd);
}

/* This takes two connections. */
void replayed_handshake(void)
{
	struct link recorded, link;

	link_open(&recorded);
	close(recorded.fd);

	link_begin(&link);
	link.ours = recorded.ours;
	exchange_hellos(&link, options.key);
	prove(&link, recorded.out.proof);
}

void reflected_proof(void)
{
	uint8_t proof[KEY_SIZE];
	struct link link;

	link_begin(&link);
	exchange_hellos(&link, options.key);
	need(receive_bytes(link.fd, proof, KEY_SIZE));
	prove(&link, proof);
}

/* No silence is long: only a limit on the whole handshake ends this. */
void slow_handshake(void)
{
	struct link link;

	link_begin(&link);
	exchange_hellos(&link, options.key);
	for (int i = 0; i < KEY_SIZE; i++) {
		if (hangs_up_within(link.fd, DRIP_MS) ||
		    !send_bytes(link.fd, &link.out.proof[i], 1)) {
			await_drop(link.fd);
			return;
		}
	}
	errx(1, "the module waited %d s for a proof", KEY_SIZE * DRIP_MS / 1000);
}

/* Silent connections, and while they are there, an honest one. */
void crowd(void)
{
	int fds[CROWD], held = 0;
	char greeting;

	for (int i = 0; i < CROWD; i++) {
		fds[i] = next_connection();
		/* The lender has now taken it, so its backlog cannot overflow. */
		receive_bytes(fds[i], &greeting, 1);
	}
	for (int i = 0; i < CROWD; i++)
		held += !hangs_up_within(fds[i], 0);
	printf("held %d\n", held);
	borrow_once();
	for (int i = 0; i < CROWD; i++)
		await_drop(fds[i]);
}
