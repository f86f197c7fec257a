// SPDX-License-Identifier: GPL-2.0
/*
 * The thread that receives a lender's answers and notices.
 */

#include <linux/kthread.h>
#include <linux/sched/mm.h>
#include <linux/timekeeping.h>

#include "session.h"

/* Pings that are added to a doubtful period */
#define PROBE_PINGS	2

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
		return ERR_PTR(-PUMA_EMALFORMED);
	list_del(&fetch->list);
	session->nr_fetches--;
	session->get_pages++;
	return fetch;
}

static void count_wait(u64 started)
{
	u64 us = (ktime_get_ns() - (started & ~PUMA_FETCH_SINGLE)) / NSEC_PER_USEC;

	puma_count(PUMA_GET_WAIT_US, us);
	if (started & PUMA_FETCH_SINGLE) {
		puma_count(PUMA_SINGLE_GETS, 1);
		puma_count(PUMA_SINGLE_WAIT_US, us);
	}
}

static int receive_answer(struct puma_session *session, u32 slot)
{
	struct cleancache_fetch *fetch;
	const void *data = NULL;
	bool intact;
	u64 started;

	if (!(slot & PUMA_SLOT_ABSENT)) {
		data = puma_link_receive_page(&session->link);
		if (IS_ERR(data))
			return PTR_ERR(data);
	}

	fetch = answered(session, slot & ~PUMA_SLOT_ABSENT);
	if (IS_ERR_OR_NULL(fetch))
		return PTR_ERR_OR_ZERO(fetch);

	puma_count(PUMA_GET_PAGES, 1);
	started = fetch->private;
	if (data)
		puma_unseal_page(&session->seal, fetch->page, data, fetch->ticket.id);
	intact = cleancache_end_fetch(fetch, data ? puma_hit_result() : CLEANCACHE_MISS);
	count_wait(started);
	return intact ? 0 : -PUMA_EALTERED;
}

/*
 * A notice can cross a new put of the same slot.  If that has been sent, we
 * forget a page that the lender holds.  It costs us a miss, and the lender a
 * page until the slot is reused or reclaimed.
 */
static int receive_notice(struct puma_session *session, u32 slot)
{
	guard(spinlock_irqsave)(&session->lock);

	/* A page can be lost only once. */
	if (++session->lost_pages > session->put_pages)
		return -PUMA_EFLOOD;

	if (!puma_queued_put(session, slot) &&
	    puma_ledger_lose(&session->ledger, slot))
		puma_count(PUMA_LOST_PAGES, 1);
	return 0;
}

/*
 * If every ping of a period was slow, our own puts may have been in the way.
 * Hold them back for two more: one to see the link drained, and one to time it.
 */
static void time_link(struct puma_session *session)
{
	const struct puma_latency_limits *limits = &puma_settings.latency;
	bool was_slow = puma_session_slow(session);

	puma_latency_sample(&session->latency, ktime_get_ns() - session->ping_sent_at);
	session->pongs++;
	if (!puma_session_probing(session))
		return;

	if (session->pongs < PUMA_PERIOD_PINGS + PROBE_PINGS &&
	    READ_ONCE(puma_settings.latency_control) &&
	    puma_latency_doubtful(&session->latency, limits)) {
		session->next_ping = jiffies;
		return;
	}
	puma_latency_end_period(&session->latency, limits);
	session->pongs = 0;
	if (!was_slow && puma_session_slow(session))
		puma_count(PUMA_LATENCY_PAUSES, 1);
}

static int receive_pong(struct puma_session *session, const struct puma_message *pong)
{
	guard(spinlock_irqsave)(&session->lock);

	if (!session->ping_sent_at ||
	    (pong->count && pong->slots[PUMA_PONG_STATE] >= PUMA_NR_LEND_STATES))
		return -PUMA_EMALFORMED;

	if (pong->count) {
		session->room = pong->slots[PUMA_PONG_ROOM];
		WRITE_ONCE(session->lend_state, pong->slots[PUMA_PONG_STATE]);
	} else {
		session->room = session->ledger.nr_slots - session->ledger.nr_used;
	}
	time_link(session);
	session->ping_sent_at = 0;

	/* The ping may have been sent ahead of the gets that stalled us. */
	if (!session->abandoned)
		WRITE_ONCE(session->stalled, false);
	if (session->nr_puts || time_after_eq(jiffies, session->next_ping))
		wake_up(&session->wait);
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
		for (i = 0; i < message->count && !err; i++)
			err = receive_notice(session, message->slots[i]);
		return err;
	case PUMA_MSG_PONG:
		return receive_pong(session, message);
	default:
		return -PUMA_EMALFORMED;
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
