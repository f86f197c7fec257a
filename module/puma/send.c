// SPDX-License-Identifier: GPL-2.0
/*
 * Turns a session's queues into messages, in the peer's thread.
 */

#include <linux/kthread.h>

#include "session.h"

static void compose_gets(struct puma_session *session, struct puma_message *out)
{
	struct cleancache_fetch *fetch, *next;

	out->type = PUMA_MSG_GET;
	list_for_each_entry_safe(fetch, next, &session->gets, list) {
		list_move_tail(&fetch->list, &session->sent);
		out->slots[out->count++] = puma_ticket_slot(fetch->ticket.id);
		if (out->count == PUMA_MAX_BATCH)
			break;
	}
	puma_count(PUMA_GET_MESSAGES, 1);
}

static void compose_puts(struct puma_session *session, struct puma_message *out,
			 struct page **pages)
{
	struct page *page, *next;

	out->type = PUMA_MSG_PUT;
	list_for_each_entry_safe(page, next, &session->puts, lru) {
		pages[out->count] = page;
		out->slots[out->count++] = puma_dequeue_put(session, page);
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
static bool compose(struct puma_session *session, struct page **pages, bool idle)
{
	struct puma_message *out = &session->out;

	guard(spinlock_irqsave)(&session->lock);

	out->count = 0;
	if (!list_empty(&session->gets)) {
		compose_gets(session, out);
	} else if (session->ping_due) {
		out->type = PUMA_MSG_PING;
		session->ping_due = false;
	} else if (session->ledger.nr_unwanted >= (idle ? 1 : PUMA_MAX_BATCH)) {
		out->type = PUMA_MSG_DROP;
		out->count = puma_ledger_take_unwanted(&session->ledger, out->slots,
						       PUMA_MAX_BATCH);
	} else if (session->nr_puts) {
		compose_puts(session, out, pages);
	} else {
		return false;
	}
	return true;
}

static int send_composed(struct puma_session *session, struct page **pages)
{
	struct puma_message *out = &session->out;
	unsigned int nr_pages = out->type == PUMA_MSG_PUT ? out->count : 0;
	int err = puma_link_send(&session->link, out, pages, nr_pages);

	while (nr_pages)
		puma_pool_return(pages[--nr_pages]);
	return err;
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
	struct page *pages[PUMA_PUT_BATCH];
	bool idle = false;
	int err;

	add_wait_queue(&session->wait, &wait);
	while (!(err = session_status(session))) {
		if (!compose(session, pages, idle)) {
			idle = !wait_woken(&wait, TASK_INTERRUPTIBLE, HZ);
			continue;
		}
		err = send_composed(session, pages);
		if (err)
			break;
		cond_resched();
	}
	remove_wait_queue(&session->wait, &wait);

	puma_session_fail(session, err);
	return session->error;
}
