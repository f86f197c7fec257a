// SPDX-License-Identifier: GPL-2.0
/*
 * Opening and closing a session.
 */

#include <linux/kthread.h>

#include "session.h"

/* The ledger takes 4.3 bytes a slot, so this holds each to 1.7% of our memory. */
#define MAX_SLOTS_PER_OWN_PAGE	16

static void session_free(struct puma_session *session)
{
	puma_ledger_destroy(&session->ledger);
	kvfree(session);
}

static int session_start(struct puma_session *session)
{
	unsigned long most = min(totalram_pages() * MAX_SLOTS_PER_OWN_PAGE,
				 (unsigned long)PUMA_MAX_SLOTS);
	u32 nr_slots;
	int err;

	err = puma_link_greet(&session->link, 0, &nr_slots);
	if (err)
		return err;
	if (!nr_slots)
		return -EPROTO;

	nr_slots = min_t(unsigned long, nr_slots, most);
	if (puma_ledger_init(&session->ledger, nr_slots))
		return -ENOMEM;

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
