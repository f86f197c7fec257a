/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The borrowing side.  A peer is a lender that the administrator has named.  It
 * has a session while it is connected, and the cleancache backend shares out
 * pages among the sessions.
 */
#ifndef PUMA_BORROWER_H
#define PUMA_BORROWER_H

#include <linux/bitfield.h>
#include <linux/cleancache.h>
#include <linux/net.h>

#include "placement.h"
#include "puma.h"

/*
 * A ticket says where a page is.  Its serial number, which is never zero, tells
 * it from the slot's other occupants, in this connection or any other.  Should
 * a serial number come round again, cleancache's digest still tells them apart.
 * Within a connection none does, since a ticket is also a nonce.
 */
#define PUMA_TICKET_PEER	GENMASK_ULL(63, 60)
#define PUMA_TICKET_SLOT	GENMASK_ULL(59, 32)
#define PUMA_TICKET_SERIAL	GENMASK_ULL(31, 0)

#define PUMA_MAX_PEERS		16

struct puma_session;

/* What a peer's folder in configfs shows. */
struct puma_peer_status {
	const char *state;
	const char *reason;
	unsigned long short_latency_us;
	unsigned long long_latency_us;
	unsigned long borrowed_pages;
	unsigned long room_pages;
	unsigned long put_pages;
	unsigned long get_pages;
};

/* backend.c.  The pool and the workqueue exist while any peer has an id. */
extern struct workqueue_struct *puma_deadline_wq;

int puma_backend_get_id(void);
void puma_backend_put_id(unsigned int id);
void puma_backend_attach(unsigned int id, struct puma_session *session);
void puma_backend_detach(unsigned int id);
void puma_backend_status(unsigned int id, struct puma_peer_status *status);

/* session.c */
void puma_sessions_expire(void);
void puma_session_status(struct puma_session *session, struct puma_peer_status *status);

/* session.c and send.c: for the peer's thread */
struct puma_session *puma_session_open(struct socket *sock, unsigned int id);
int puma_session_run(struct puma_session *session);
void puma_session_close(struct puma_session *session);

/* queue.c: for the backend.  None of these sleeps. */
void puma_end_fetches(struct list_head *fetches, enum cleancache_result result);
bool puma_session_takes_puts(struct puma_session *session, unsigned int share);
struct puma_offer puma_session_offer(struct puma_session *session, unsigned int share);
u64 puma_session_put(struct puma_session *session, struct page *evicted);
void puma_session_flush(struct puma_session *session);
void puma_session_get(struct puma_session *session, struct list_head *fetches);
bool puma_session_holds(struct puma_session *session, u64 ticket);
void puma_session_drop(struct puma_session *session, u64 ticket);

/* send.c: for the backend */
bool puma_session_begin_gets(struct puma_session *session);
void puma_session_send_gets(struct puma_session *session);

/* peer.c.  The caller serialises these. */
struct puma_peer {
	unsigned int id;
	struct sockaddr_storage address;
	struct task_struct *thread;
	int error;	/* why the thread's last connection ended, or failed */
};

int puma_peer_init(struct puma_peer *peer);
int puma_peer_set_address(struct puma_peer *peer,
			  const struct sockaddr_storage *address);
struct puma_peer_status puma_peer_status(struct puma_peer *peer);
void puma_peer_destroy(struct puma_peer *peer);

#endif /* PUMA_BORROWER_H */
