// SPDX-License-Identifier: GPL-2.0
/*
 * The thread that receives a lender's answers and notices.
 */

#include <linux/highmem.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>
#include <linux/timekeeping.h>

#include "session.h"

/* The fetch that an answer for @slot ends, NULL if abandoned, or an error. */
static struct cleancache_fetch *answered(struct puma_session *session, u32 slot)
{
	struct cleancache_fetch *fetch;

	guard(spinlock_irqsave)(&session->lock);

	if (session->abandoned) {
		session->abandoned--;
		return NULL;
	}

	fetch = list_first_entry_or_null(&session->sent, typeof(*fetch), list);
	if (!fetch || puma_ticket_slot(fetch->ticket.id) != slot)
		return ERR_PTR(-EPROTO);
	list_del(&fetch->list);
	session->nr_fetches--;
	return fetch;
}

static int receive_answer(struct puma_session *session, u32 slot)
{
	struct cleancache_fetch *fetch;
	const void *data = NULL;

	if (!(slot & PUMA_SLOT_ABSENT)) {
		data = puma_link_receive_page(&session->link);
		if (IS_ERR(data))
			return PTR_ERR(data);
	}

	fetch = answered(session, slot & ~PUMA_SLOT_ABSENT);
	if (IS_ERR_OR_NULL(fetch))
		return PTR_ERR_OR_ZERO(fetch);

	puma_count(PUMA_GET_PAGES, 1);
	puma_count(PUMA_GET_WAIT_US,
		   (ktime_get_ns() - fetch->private) / NSEC_PER_USEC);
	if (data)
		memcpy_to_page(fetch->page, 0, data, PAGE_SIZE);
	cleancache_end_fetch(fetch, data ? puma_hit_result() : CLEANCACHE_MISS);
	return 0;
}

/*
 * A notice can cross a new put of the same slot.  If that has been sent, we
 * forget a page that the lender holds.  It costs us a miss, and the lender a
 * page until the slot is reused or reclaimed.
 */
static void receive_notice(struct puma_session *session, u32 slot)
{
	guard(spinlock_irqsave)(&session->lock);

	if (!puma_queued_put(session, slot) &&
	    puma_ledger_lose(&session->ledger, slot))
		puma_count(PUMA_LOST_PAGES, 1);
}

static int receive_pong(struct puma_session *session)
{
	guard(spinlock_irqsave)(&session->lock);

	if (!session->stalled || session->ping_due || session->abandoned)
		return -EPROTO;
	WRITE_ONCE(session->stalled, false);
	return 0;
}

static int receive_message(struct puma_session *session)
{
	struct puma_message *message = &session->in;
	unsigned int i;
	int err;

	err = puma_link_receive(&session->link, message, session->ledger.nr_slots);
	if (err)
		return err;

	switch (message->type) {
	case PUMA_MSG_PAGES:
		for (i = 0; i < message->count && !err; i++)
			err = receive_answer(session, message->slots[i]);
		return err;
	case PUMA_MSG_LOST:
		for (i = 0; i < message->count; i++)
			receive_notice(session, message->slots[i]);
		return 0;
	case PUMA_MSG_PONG:
		return receive_pong(session);
	default:
		return -EPROTO;
	}
}

int puma_receiver_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct puma_session *session = data;
	int err;

	set_user_nice(current, PUMA_THREAD_NICE);
	do {
		err = receive_message(session);
	} while (!err && !kthread_should_stop());

	puma_session_fail(session, err ?: -EINTR);
	memalloc_noio_restore(noio);
	return 0;
}
