// SPDX-License-Identifier: GPL-2.0
/*
 * Opening, closing and describing a session.
 */

#include <linux/kthread.h>

#include "session.h"

/* The ledger takes 4.3 bytes a slot, so this holds each to 1.7% of our memory. */
#define MAX_SLOTS_PER_OWN_PAGE	16

atomic_t puma_generation;
atomic64_t puma_serials;

/* Have every session end, and a new one take its place.  Never sleeps. */
void puma_sessions_expire(void)
{
	/* Fully ordered: a session of the new generation sees the new settings. */
	atomic_inc_return(&puma_generation);
}

static void session_free(struct puma_session *session)
{
	puma_seal_destroy(&session->seal);
	puma_link_destroy(&session->link);
	puma_ledger_destroy(&session->ledger);
	kvfree(session);
}

static int session_start(struct puma_session *session)
{
	unsigned long most = min(totalram_pages() * MAX_SLOTS_PER_OWN_PAGE,
				 (unsigned long)PUMA_MAX_SLOTS);
	u32 nr_slots;
	int err;

	session->generation = atomic_read_acquire(&puma_generation);
	session->first_serial = atomic64_read(&puma_serials);
	err = puma_seal_init(&session->seal, READ_ONCE(puma_settings.seal)) ?:
	      puma_link_greet(&session->link, false, &nr_slots);
	if (err)
		return err;
	if (!nr_slots)
		return -EUSERS;

	nr_slots = min_t(unsigned long, nr_slots, most);
	if (puma_ledger_init(&session->ledger, nr_slots))
		return -ENOMEM;
	session->room = nr_slots;
	session->next_ping = jiffies;

	session->receiver = kthread_create(puma_receiver_thread, session,
					   "puma-recv/%u", session->id);
	if (IS_ERR(session->receiver))
		return PTR_ERR(session->receiver);

	/* It exits by itself when the connection ends. */
	get_task_struct(session->receiver);
	wake_up_process(session->receiver);
	return 0;
}

/* Greet the lender at the other end of @sock, which must outlive the session. */
struct puma_session *puma_session_open(struct socket *sock, unsigned int id)
{
	struct puma_session *session = kvzalloc(sizeof(*session), PUMA_GFP_PEER);
	int err;

	if (!session)
		return ERR_PTR(-ENOMEM);

	session->id = id;
	spin_lock_init(&session->lock);
	INIT_LIST_HEAD(&session->puts);
	hash_init(session->puts_by_slot);
	INIT_LIST_HEAD(&session->gets);
	INIT_LIST_HEAD(&session->sent);
	init_waitqueue_head(&session->wait);
	INIT_DELAYED_WORK(&session->deadline, puma_check_deadline);
	puma_link_init(&session->link, sock);

	err = session_start(session);
	if (err) {
		session_free(session);
		return ERR_PTR(err);
	}
	return session;
}

/* Free a session that has run to its end, and has been detached. */
void puma_session_close(struct puma_session *session)
{
	struct puma_put *put, *next;

	kthread_stop_put(session->receiver);
	cancel_delayed_work_sync(&session->deadline);
	list_for_each_entry_safe(put, next, &session->puts, list)
		puma_cancel_put(session, put);
	session_free(session);
}

/* Leaves @status alone if the session is about to close. */
void puma_session_status(struct puma_session *session, struct puma_peer_status *status)
{
	static const char * const lender_reasons[PUMA_NR_LEND_STATES] = {
		[PUMA_LENDING] = "none",
		[PUMA_PAUSED_MANUAL] = "lender-manual",
		[PUMA_PAUSED_REFAULTS] = "lender-refaults",
		[PUMA_PAUSED_PRESSURE] = "lender-pressure",
	};

	guard(spinlock_irqsave)(&session->lock);

	if (session->error || puma_session_expired(session))
		return;

	*status = (struct puma_peer_status){
		.state = "connected",
		.reason = lender_reasons[session->lend_state],
		.short_latency_us = session->latency.short_us,
		.long_latency_us = session->latency.long_us,
		.borrowed_pages = session->ledger.nr_used,
		.room_pages = session->room,
		.put_pages = session->put_pages,
		.get_pages = session->get_pages,
	};
	if (session->stalled) {
		status->state = "stalled";
		status->reason = "deadline";
	} else if (puma_session_slow(session)) {
		status->state = "slow";
		status->reason = "latency";
	}
}
