/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_LINK_H
#define PUMA_LINK_H

#include <linux/mutex.h>
#include <linux/net.h>
#include <linux/sizes.h>
#include <linux/uio.h>

#include "auth.h"

/* A peer is dropped if it takes nothing, or leaves a message unfinished, this long. */
#define PUMA_DEAD_SECONDS	30

/* One thread reads from a link.  Any may send, unless a flush is due. */
struct puma_link {
	struct socket *sock;
	u16 version;

	struct mutex send_mutex;	/* keeps messages whole; covers these: */
	struct puma_tagger ours;
	struct puma_head head;
	struct kvec vec[1 + PUMA_MAX_BATCH];
	struct kvec unsent;		/* what is left of head */

	struct puma_tagger theirs;
	bool timed;			/* the peer has until deadline to go on */
	unsigned long deadline;

	/* Received and not yet consumed: buffer[start] to buffer[end - 1] */
	size_t start, end;
	u8 buffer[PAGE_SIZE + SZ_64K];
};

int puma_socket_create(sa_family_t family, struct socket **sock);

void puma_link_init(struct puma_link *link, struct socket *sock);
void puma_link_destroy(struct puma_link *link);
void puma_link_shutdown(struct puma_link *link);
int puma_link_greet(struct puma_link *link, bool lending, u32 *nr_slots);
int puma_link_send(struct puma_link *link, const struct puma_message *message,
		   struct page **pages, unsigned int nr_pages);
bool puma_link_try_send(struct puma_link *link, const struct puma_message *message);
int puma_link_flush(struct puma_link *link);
int puma_link_receive(struct puma_link *link, struct puma_message *message,
		      u32 nr_slots);
const void *puma_link_receive_page(struct puma_link *link);

#endif /* PUMA_LINK_H */
