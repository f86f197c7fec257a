/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MOCKPEER_H
#define MOCKPEER_H

#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "blake2s.h"

/* The protocol, from its description: nothing is shared with the module's code. */
#define PAGE_SHIFT	12
#define PAGE		(1 << PAGE_SHIFT)
#define MAX_COUNT	128
#define TAG_SIZE	16
#define ABSENT		(1U << 31)

enum type { PUT = 1, GET, DROP, PING, PAGES, LOST, PONG };
enum lend_state { LENDING, PAUSED_BY_HAND };

struct hello {
	char magic[4];
	uint16_t version, page_shift;
	uint32_t slots;
	uint8_t nonce[32];	/* not in version 1 */
};

struct message {
	uint16_t type, count;
	uint32_t slots[MAX_COUNT];
};

/* A message's bytes, up to its pages. */
struct frame {
	size_t size;
	uint8_t bytes[sizeof(struct message) + TAG_SIZE];
};

struct direction {
	uint8_t proof[KEY_SIZE], key[KEY_SIZE];
	uint64_t sequence;
};

struct link {
	int fd;
	struct hello ours, theirs;
	struct direction out, in;
};

/* main.c */
extern struct options {
	bool lender;
	struct sockaddr_in address;
	uint8_t key[KEY_SIZE];
	unsigned int version, rounds, slots;
	FILE *dump;
} options;

uint32_t random_between(uint32_t least, uint32_t most);
void random_bytes(void *bytes, size_t size);

/* socket.c.  Sending and receiving return false if the module has hung up. */
void listen_for_borrowers(void);
int next_connection(void);
bool send_bytes(int fd, const void *bytes, size_t size);
bool receive_bytes(int fd, void *bytes, size_t size);
bool hangs_up_within(int fd, int ms);
void await_drop(int fd);
void need(bool connected);

/* protocol.c */
void link_begin(struct link *link);
void exchange_hellos(struct link *link, const uint8_t *key);
void exchange_proofs(struct link *link);
void link_open(struct link *link);
struct frame encode(struct link *link, const struct message *message);
bool send_message(struct link *link, const struct message *message);
bool receive_message(struct link *link, struct message *message);
struct message pong(uint32_t room, enum lend_state state);
uint32_t nr_slots(const struct link *link);

/* The acts: each is one connection, or for crowd() many. */

/* borrower.c */
void borrow(void);
void borrow_once(void);

/* lender.c */
void lend(void);
void flip_bit(void);
void swap_pages(void);
void old_page(void);

/* handshakes.c */
void wrong_key(void);
void wrong_version(void);
void replayed_handshake(void);
void reflected_proof(void);
void slow_handshake(void);
void crowd(void);

/* messages.c */
void wrong_tag(void);
void replayed_message(void);
void malformed(void);
void oversized(void);
void unsolicited(void);
void slow_message(void);
void endless_pings(void);
void endless_gets(void);
void endless_drops(void);
void endless_losses(void);

#endif /* MOCKPEER_H */
