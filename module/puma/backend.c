// SPDX-License-Identifier: GPL-2.0
/*
 * PUMA as a cleancache backend: routes each page to a session.
 *
 * The backend is registered only while there are peers, so a machine that just
 * lends pays for no put pool and leaves cleancache to another backend.
 */

#include <linux/cleanup.h>
#include <linux/random.h>
#include <linux/rcupdate.h>
#include <linux/workqueue.h>

#include "borrower.h"
#include "pool.h"

struct workqueue_struct *puma_deadline_wq;

static DEFINE_MUTEX(ids_mutex);		/* also covers the registration */
static unsigned long ids;

static struct puma_session __rcu *sessions[PUMA_MAX_PEERS];

/* A turn ends with reclaim's batch, or after this many pages. */
#define TURN_PAGES	64

/* Who gets the current batch of puts.  A race only makes the turns uneven. */
static unsigned int turn;
static int turn_left;

static unsigned int ticket_peer(u64 ticket)
{
	return FIELD_GET(PUMA_TICKET_PEER, ticket);
}

/* Choose the lender for a batch, under RCU. */
static struct puma_session *next_turn(unsigned int share)
{
	struct puma_offer offers[PUMA_MAX_PEERS] = {};
	int id;

	for (id = 0; id < PUMA_MAX_PEERS; id++) {
		struct puma_session *session = rcu_dereference(sessions[id]);

		if (session)
			offers[id] = puma_session_offer(session, share);
	}
	id = puma_place(offers, PUMA_MAX_PEERS, READ_ONCE(turn), get_random_u32());
	if (id < 0)
		return NULL;

	WRITE_ONCE(turn, id);
	WRITE_ONCE(turn_left, TURN_PAGES);
	return rcu_dereference(sessions[id]);
}

static u64 backend_put_page(struct page *page)
{
	unsigned int share = puma_pool_size() / max(hweight_long(READ_ONCE(ids)), 1UL);
	struct puma_session *session;

	guard(rcu)();

	session = rcu_dereference(sessions[READ_ONCE(turn)]);
	if (!session || READ_ONCE(turn_left) <= 0 ||
	    !puma_session_takes_puts(session, share))
		session = next_turn(share);
	if (!session)
		return 0;

	WRITE_ONCE(turn_left, READ_ONCE(turn_left) - 1);
	return puma_session_put(session, page);
}

static void backend_flush(void)
{
	unsigned int id;

	guard(rcu)();

	for (id = 0; id < PUMA_MAX_PEERS; id++) {
		struct puma_session *session = rcu_dereference(sessions[id]);

		if (session)
			puma_session_flush(session);
	}
	WRITE_ONCE(turn_left, 0);
}

/* Give one peer its part of @fetches.  What it does not take has missed. */
static void get_from_peer(unsigned int id, struct list_head *fetches)
{
	struct cleancache_fetch *fetch, *next;
	struct puma_session *session;
	bool ours_to_send = false;
	LIST_HEAD(part);

	list_for_each_entry_safe(fetch, next, fetches, list)
		if (ticket_peer(fetch->ticket.id) == id)
			list_move_tail(&fetch->list, &part);

	rcu_read_lock();
	session = rcu_dereference(sessions[id]);
	if (session) {
		puma_session_get(session, &part);
		ours_to_send = puma_session_begin_gets(session);
	}
	rcu_read_unlock();

	if (ours_to_send)
		puma_session_send_gets(session);

	puma_end_fetches(&part, CLEANCACHE_MISS);
}

static void backend_get(struct list_head *fetches)
{
	struct cleancache_fetch *fetch;

	while ((fetch = list_first_entry_or_null(fetches, typeof(*fetch), list)))
		get_from_peer(ticket_peer(fetch->ticket.id), fetches);
}

static bool backend_holds(u64 ticket)
{
	struct puma_session *session;

	guard(rcu)();

	session = rcu_dereference(sessions[ticket_peer(ticket)]);
	return session && puma_session_holds(session, ticket);
}

static void backend_drop(u64 ticket)
{
	struct puma_session *session;

	guard(rcu)();

	session = rcu_dereference(sessions[ticket_peer(ticket)]);
	if (session)
		puma_session_drop(session, ticket);
}

static bool backend_skip_streams(void)
{
	return READ_ONCE(puma_settings.sequential_filter);
}

static const struct cleancache_backend puma_backend = {
	.name = "puma",
	.put_page = backend_put_page,
	.flush = backend_flush,
	.get = backend_get,
	.holds = backend_holds,
	.drop = backend_drop,
	.skip_streams = backend_skip_streams,
};

static int backend_start(void)
{
	int err = puma_pool_create();

	if (err)
		return err;

	/* A deadline unlocks folios, which reclaim may be waiting for. */
	puma_deadline_wq = alloc_workqueue("puma-deadline",
					   WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	if (!puma_deadline_wq) {
		err = -ENOMEM;
		goto destroy_pool;
	}

	err = cleancache_register_backend(&puma_backend);
	if (!err)
		return 0;

	destroy_workqueue(puma_deadline_wq);
destroy_pool:
	puma_pool_destroy();
	return err;
}

static void backend_stop(void)
{
	cleancache_unregister_backend(&puma_backend);
	destroy_workqueue(puma_deadline_wq);
	puma_pool_destroy();
}

/* Returns an id for a new peer, or a negative error. */
int puma_backend_get_id(void)
{
	unsigned int id;
	int err;

	guard(mutex)(&ids_mutex);

	id = find_first_zero_bit(&ids, PUMA_MAX_PEERS);
	if (id == PUMA_MAX_PEERS)
		return -ENOSPC;
	if (!ids) {
		err = backend_start();
		if (err)
			return err;
	}
	set_bit(id, &ids);
	return id;
}

void puma_backend_put_id(unsigned int id)
{
	guard(mutex)(&ids_mutex);

	clear_bit(id, &ids);
	if (!ids)
		backend_stop();
}

void puma_backend_attach(unsigned int id, struct puma_session *session)
{
	rcu_assign_pointer(sessions[id], session);
}

/* On return, nobody can find the session. */
void puma_backend_detach(unsigned int id)
{
	RCU_INIT_POINTER(sessions[id], NULL);
	synchronize_rcu();
}

/* Fills in @status if the peer is connected. */
void puma_backend_status(unsigned int id, struct puma_peer_status *status)
{
	struct puma_session *session;

	guard(rcu)();

	session = rcu_dereference(sessions[id]);
	if (session)
		puma_session_status(session, status);
}
