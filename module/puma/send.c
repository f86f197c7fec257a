// SPDX-License-Identifier: GPL-2.0
/*
 * Turns a session's queues into messages.
 */

#include <linux/kthread.h>
#include <linux/sched/mm.h>
#include <linux/timekeeping.h>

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

	out->count = 0;
	list_for_each_entry_safe(put, next, &session->puts, list) {
		puma_dequeue_put(session, put);
		list_add_tail(&put->list, puts);
		out->slots[out->count++] = put->slot;
		if (out->count == PUMA_PUT_BATCH)
			break;
	}
	session->put_pages += out->count;
	puma_count(PUMA_PUT_MESSAGES, 1);
	puma_count(PUMA_PUT_PAGES, out->count);
}

/*
 * The type of the most urgent message, or zero if there is nothing to send.
 * Since gets go first, no drop or put of a slot can overtake a get of its
 * earlier page.
 */
static enum puma_type most_urgent(struct puma_session *session)
{
	lockdep_assert_held(&session->lock);

	if (!list_empty(&session->gets))
		return PUMA_MSG_GET;
	if (!session->ping_sent_at && time_after_eq(jiffies, session->next_ping))
		return PUMA_MSG_PING;
	if (session->ledger.nr_unwanted >= (session->drops_due ? 1 : PUMA_MAX_BATCH))
		return PUMA_MSG_DROP;
	if (session->nr_puts && !puma_session_probing(session))
		return PUMA_MSG_PUT;
	return 0;
}

/* Fill session->out with the most urgent work, if there is any. */
static bool compose(struct puma_session *session, struct list_head *puts)
{
	struct puma_message *out = &session->out;

	out->type = most_urgent(session);
	switch (out->type) {
	case PUMA_MSG_GET:
		compose_gets(session, out);
		return true;
	case PUMA_MSG_PING:
		out->count = 0;
		session->ping_sent_at = ktime_get_ns();
		session->next_ping = jiffies + PUMA_PING_INTERVAL;
		session->drops_due = session->ledger.nr_unwanted;
		return true;
	case PUMA_MSG_DROP:
		session->drops_due = false;
		out->count = puma_ledger_take_unwanted(&session->ledger, out->slots,
						       PUMA_MAX_BATCH);
		return true;
	case PUMA_MSG_PUT:
		compose_puts(session, out, puts);
		return true;
	default:
		return false;
	}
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
	struct cleancache_fetch *first;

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
	first = list_first_entry(&session->gets, typeof(*first), list);
	session->lone_ticket = session->nr_fetches == 1 ? first->ticket.id : 0;
	compose_gets(session, &session->out);
	return true;
}

/* May sleep for memory or for the socket's lock, but never for the lender. */
void puma_session_send_gets(struct puma_session *session)
{
	unsigned int noio = memalloc_noio_save();
	bool sent = puma_link_try_send(&session->link, &session->out);

	memalloc_noio_restore(noio);
	if (sent && session->lone_ticket)
		puma_seal_expect(&session->seal, session->lone_ticket);

	guard(spinlock_irqsave)(&session->lock);

	session->sender = sent ? PUMA_SENDER_NONE : PUMA_SENDER_FLUSH;
	if (!sent || session->error || most_urgent(session))
		wake_up(&session->wait);
}

/* Send session->out with the pages of @puts, which then go back to the pool. */
static int send_composed(struct puma_session *session, struct list_head *puts)
{
	struct page *pages[PUMA_PUT_BATCH];
	struct puma_put *put, *next;
	unsigned int nr_pages = 0;
	int err;

	list_for_each_entry(put, puts, list) {
		puma_seal_page(&session->seal, put->page, put->ticket);
		pages[nr_pages++] = put->page;
	}
	err = puma_link_send(&session->link, &session->out, pages, nr_pages);
	list_for_each_entry_safe(put, next, puts, list)
		puma_pool_return(put);
	return err;
}

/* Returns 1 if it sent something, 0 if there was nothing to, or an error. */
static int send_next(struct puma_session *session)
{
	LIST_HEAD(puts);
	bool flush;

	scoped_guard(spinlock_irqsave, &session->lock) {
		/* The reader will wake us if it leaves any work. */
		if (session->sender == PUMA_SENDER_READER)
			return 0;
		/* Under the lock, so that no put of a later serial is sealed. */
		if (puma_session_expired(session))
			return -ESTALE;
		flush = session->sender == PUMA_SENDER_FLUSH;
		if (!flush && !compose(session, &puts)) {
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

static int session_error(struct puma_session *session)
{
	guard(spinlock_irqsave)(&session->lock);

	if (kthread_should_stop())
		return -EINTR;
	if (session->stalled &&
	    time_after(jiffies, session->stalled_at + PUMA_DEAD_SECONDS * HZ))
		return -ETIMEDOUT;
	return session->error;
}

static long time_to_ping(struct puma_session *session)
{
	long left;

	guard(spinlock_irqsave)(&session->lock);

	left = session->next_ping - jiffies;
	if (left > 0)
		return left;
	return session->ping_sent_at ? PUMA_PING_INTERVAL : 1;
}

/* Send until the session ends, or the thread is stopped.  Returns why. */
int puma_session_run(struct puma_session *session)
{
	DEFINE_WAIT_FUNC(wait, woken_wake_function);
	int err;

	add_wait_queue(&session->wait, &wait);
	while (!(err = session_error(session))) {
		err = send_next(session);
		if (err < 0)
			break;
		if (!err)
			wait_woken(&wait, TASK_INTERRUPTIBLE, time_to_ping(session));
		cond_resched();
	}
	remove_wait_queue(&session->wait, &wait);

	/* No get is queued after this, so no other reader will start to send. */
	puma_session_fail(session, err);
	wait_event(session->wait, !reader_is_sending(session));
	return session->error;
}
