// SPDX-License-Identifier: GPL-2.0
/*
 * Turns a session's queues into messages.
 */

#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "session.h"

static void compose_gets(struct puma_session *session, struct puma_message *out)
{
	struct cleancache_fetch *fetch, *next;

	out->type = PUMA_MSG_GET;
	out->count = 0;
	list_for_each_entry_safe(fetch, next, &session->gets, list) {
		list_move_tail(&fetch->list, &session->sent);
		out->slots[out->count++] = puma_ticket_slot(fetch->ticket.id);
		if (out->count == PUMA_MAX_BATCH)
			break;
	}
	puma_count(PUMA_GET_MESSAGES, 1);
}

static void compose_puts(struct puma_session *session, struct puma_message *out,
			 struct list_head *puts)
{
	struct puma_put *put, *next;

	out->type = PUMA_MSG_PUT;
	out->count = 0;
	list_for_each_entry_safe(put, next, &session->puts, list) {
		puma_dequeue_put(session, put);
		list_add_tail(&put->list, puts);
		out->slots[out->count++] = put->slot;
		if (out->count == PUMA_PUT_BATCH)
			break;
	}
	puma_count(PUMA_PUT_MESSAGES, 1);
	puma_count(PUMA_PUT_PAGES, out->count);
}

/*
 * Fill session->out with the most urgent work, if there is any.  Since gets go
 * first, no drop or put of a slot can overtake a get of its earlier page.
 */
static bool compose(struct puma_session *session, struct list_head *puts, bool idle)
{
	struct puma_message *out = &session->out;

	lockdep_assert_held(&session->lock);

	if (!list_empty(&session->gets)) {
		compose_gets(session, out);
	} else if (session->ping_due) {
		out->type = PUMA_MSG_PING;
		out->count = 0;
		session->ping_due = false;
	} else if (session->ledger.nr_unwanted >= (idle ? 1 : PUMA_MAX_BATCH)) {
		out->type = PUMA_MSG_DROP;
		out->count = puma_ledger_take_unwanted(&session->ledger, out->slots,
						       PUMA_MAX_BATCH);
	} else if (session->nr_puts) {
		compose_puts(session, out, puts);
	} else {
		return false;
	}
	return true;
}

/**
 * puma_session_begin_gets - See that the queued gets are sent.
 * @session: The session, under RCU.
 *
 * Return: True if the caller is to call puma_session_send_gets(), until when
 * the session stays valid without RCU.
 */
bool puma_session_begin_gets(struct puma_session *session)
{
	guard(spinlock_irqsave)(&session->lock);

	/* Whoever is sending looks for more work afterwards. */
	if (list_empty(&session->gets) || session->sender != PUMA_SENDER_NONE)
		return false;

	/* Other readers would wait for as long as this one is kept off the CPU. */
	if (task_nice(current) > 0 || current->policy == SCHED_IDLE) {
		wake_up(&session->wait);
		return false;
	}

	session->sender = PUMA_SENDER_READER;
	compose_gets(session, &session->out);
	return true;
}

/* May sleep for memory or for the socket's lock, but never for the lender. */
void puma_session_send_gets(struct puma_session *session)
{
	unsigned int noio = memalloc_noio_save();
	bool sent = puma_link_try_send(&session->link, &session->out);

	memalloc_noio_restore(noio);

	guard(spinlock_irqsave)(&session->lock);

	session->sender = sent ? PUMA_SENDER_NONE : PUMA_SENDER_FLUSH;
	if (!sent || !list_empty(&session->gets) || session->ping_due ||
	    session->ledger.nr_unwanted >= PUMA_MAX_BATCH || session->nr_puts ||
	    session->error)
		wake_up(&session->wait);
}

/* Send session->out with the pages of @puts, which then go back to the pool. */
static int send_composed(struct puma_session *session, struct list_head *puts)
{
	struct page *pages[PUMA_PUT_BATCH];
	struct puma_put *put, *next;
	unsigned int nr_pages = 0;
	int err;

	list_for_each_entry(put, puts, list)
		pages[nr_pages++] = put->page;
	err = puma_link_send(&session->link, &session->out, pages, nr_pages);
	list_for_each_entry_safe(put, next, puts, list)
		puma_pool_return(put);
	return err;
}

/* Returns 1 if it sent something, 0 if there was nothing to, or an error. */
static int send_next(struct puma_session *session, bool idle)
{
	LIST_HEAD(puts);
	bool flush;

	scoped_guard(spinlock_irqsave, &session->lock) {
		/* The reader will wake us if it leaves any work. */
		if (session->sender == PUMA_SENDER_READER)
			return 0;
		flush = session->sender == PUMA_SENDER_FLUSH;
		if (!flush && !compose(session, &puts, idle)) {
			session->sender = PUMA_SENDER_NONE;
			return 0;
		}
		session->sender = PUMA_SENDER_THREAD;
	}
	if (flush)
		return puma_link_flush(&session->link) ?: 1;
	return send_composed(session, &puts) ?: 1;
}

static bool reader_is_sending(struct puma_session *session)
{
	guard(spinlock_irqsave)(&session->lock);

	return session->sender == PUMA_SENDER_READER;
}

static int session_status(struct puma_session *session)
{
	guard(spinlock_irqsave)(&session->lock);

	if (kthread_should_stop())
		return -EINTR;
	if (session->stalled &&
	    time_after(jiffies, session->stalled_at + PUMA_DEAD_SECONDS * HZ))
		return -ETIMEDOUT;
	return session->error;
}

/* Send until the session ends, or the thread is stopped.  Returns why. */
int puma_session_run(struct puma_session *session)
{
	DEFINE_WAIT_FUNC(wait, woken_wake_function);
	bool idle = false;
	int err;

	add_wait_queue(&session->wait, &wait);
	while (!(err = session_status(session))) {
		err = send_next(session, idle);
		if (err < 0)
			break;
		idle = !err && !wait_woken(&wait, TASK_INTERRUPTIBLE, HZ);
		cond_resched();
	}
	remove_wait_queue(&session->wait, &wait);

	/* No get is queued after this, so no other reader will start to send. */
	puma_session_fail(session, err);
	wait_event(session->wait, !reader_is_sending(session));
	return session->error;
}
