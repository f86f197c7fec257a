// SPDX-License-Identifier: GPL-2.0
/*
 * A session's queues of puts and fetches, and the fetches' deadline.
 *
 * This is what reclaim and readers run.  Nothing here sleeps, but for ending
 * the session.
 */

#include <linux/highmem.h>
#include <linux/timekeeping.h>

#include "session.h"

/* More outstanding fetches than this would only run into the deadline. */
#define MAX_FETCHES	2048

static bool ticket_valid(struct puma_session *session, u64 ticket)
{
	lockdep_assert_held(&session->lock);

	return puma_ledger_holds(&session->ledger, puma_ticket_slot(ticket),
				 FIELD_GET(PUMA_TICKET_SERIAL, ticket));
}

static u32 next_serial(void)
{
	u32 serial;

	do {
		serial = atomic64_inc_return(&puma_serials);
	} while (!serial);
	return serial;
}

static u64 get_timeout_ns(void)
{
	return (u64)READ_ONCE(puma_settings.get_timeout_ms) * NSEC_PER_MSEC;
}

/* Never under the session's lock: cleancache may call back to drop a ticket. */
void puma_end_fetches(struct list_head *fetches, enum cleancache_result result)
{
	struct cleancache_fetch *fetch, *next;

	list_for_each_entry_safe(fetch, next, fetches, list)
		cleancache_end_fetch(fetch, result);
}

/* The copy of @slot that has not been sent yet, if any. */
struct puma_put *puma_queued_put(struct puma_session *session, u32 slot)
{
	struct puma_put *put;

	hash_for_each_possible(session->puts_by_slot, put, hash, slot)
		if (put->slot == slot)
			return put;
	return NULL;
}

void puma_dequeue_put(struct puma_session *session, struct puma_put *put)
{
	hash_del(&put->hash);
	list_del(&put->list);
	session->nr_puts--;
}

void puma_cancel_put(struct puma_session *session, struct puma_put *put)
{
	if (put) {
		puma_dequeue_put(session, put);
		puma_pool_return(put);
	}
}

static bool usable(struct puma_session *session)
{
	return !READ_ONCE(session->stalled) && !READ_ONCE(session->error) &&
	       !puma_session_slow(session) && !puma_session_expired(session);
}

/* A lender that has stopped taking pages must not hold the whole pool. */
bool puma_session_takes_puts(struct puma_session *session, unsigned int share)
{
	/* Only a hint; the pool itself is the bound. */
	unsigned int queued = data_race(session->nr_puts);

	return usable(session) && queued < share &&
	       READ_ONCE(session->lend_state) == PUMA_LENDING;
}

struct puma_offer puma_session_offer(struct puma_session *session, unsigned int share)
{
	/* While every lender is closed, reclaim comes here for each page. */
	if (!puma_session_takes_puts(session, share))
		return (struct puma_offer){};

	guard(spinlock_irqsave)(&session->lock);

	return (struct puma_offer){
		.open = true,
		.has_room = session->room && session->ledger.nr_used < session->ledger.nr_slots,
		.latency_us = session->latency.long_us,
		.held = session->ledger.nr_used,
	};
}

static void assign_slot(struct puma_session *session, struct puma_put *put, u32 serial)
{
	struct puma_ledger *ledger = &session->ledger;
	u32 occupied = ledger->nr_used + ledger->nr_unwanted;
	struct puma_put *older;

	put->slot = puma_ledger_add(ledger, serial);
	put->ticket = FIELD_PREP(PUMA_TICKET_PEER, session->id) |
		      FIELD_PREP(PUMA_TICKET_SLOT, put->slot) |
		      FIELD_PREP(PUMA_TICKET_SERIAL, serial);

	older = puma_queued_put(session, put->slot);
	put->replaces = older ? older->replaces :
				ledger->nr_used + ledger->nr_unwanted == occupied;
	puma_cancel_put(session, older);
}

u64 puma_session_put(struct puma_session *session, struct page *evicted)
{
	struct puma_put *put = puma_pool_take();

	if (!put)
		return 0;
	copy_highpage(put->page, evicted);

	guard(spinlock_irqsave)(&session->lock);

	assign_slot(session, put, next_serial());
	if (session->room)
		session->room--;
	hash_add(session->puts_by_slot, &put->hash, put->slot);
	list_add_tail(&put->list, &session->puts);
	if (++session->nr_puts == PUMA_PUT_BATCH)
		wake_up(&session->wait);
	return put->ticket;
}

void puma_session_flush(struct puma_session *session)
{
	if (data_race(session->nr_puts))	/* our own puts are visible */
		wake_up(&session->wait);
}

bool puma_session_holds(struct puma_session *session, u64 ticket)
{
	guard(spinlock_irqsave)(&session->lock);

	return usable(session) && ticket_valid(session, ticket);
}

void puma_session_drop(struct puma_session *session, u64 ticket)
{
	u32 slot = puma_ticket_slot(ticket);
	struct puma_put *put;

	guard(spinlock_irqsave)(&session->lock);

	if (!ticket_valid(session, ticket))
		return;

	/* A lender takes many drops of pages that it never had for a flood. */
	put = puma_queued_put(session, slot);
	if (put && !put->replaces)
		puma_ledger_lose(&session->ledger, slot);
	else
		puma_ledger_drop(&session->ledger, slot);
	puma_cancel_put(session, put);
	if (session->ledger.nr_unwanted == PUMA_MAX_BATCH)
		wake_up(&session->wait);
}

/* Move @fetch to @filled or to the sender's queue, or leave it to miss. */
static void start_fetch(struct puma_session *session,
			struct cleancache_fetch *fetch, bool single,
			struct list_head *filled)
{
	struct puma_put *put;

	guard(spinlock_irqsave)(&session->lock);

	if (!usable(session) || !ticket_valid(session, fetch->ticket.id))
		return;

	/* A get would overtake this put. */
	put = puma_queued_put(session, puma_ticket_slot(fetch->ticket.id));
	if (put) {
		copy_highpage(fetch->page, put->page);
		list_move_tail(&fetch->list, filled);
		puma_count(PUMA_POOL_HITS, 1);
	} else if (session->nr_fetches < MAX_FETCHES) {
		fetch->private = (ktime_get_ns() & ~PUMA_FETCH_SINGLE) | single;
		list_move_tail(&fetch->list, &session->gets);
		if (!session->nr_fetches++)
			mod_delayed_work(puma_deadline_wq, &session->deadline,
					 nsecs_to_jiffies(get_timeout_ns()) + 1);
	} else {
		puma_count(PUMA_GET_OVERFLOWS, 1);
	}
}

/* Takes the fetches that it can serve off the list, but sends nothing. */
void puma_session_get(struct puma_session *session, struct list_head *fetches)
{
	bool single = list_is_singular(fetches);
	struct cleancache_fetch *fetch, *next;
	LIST_HEAD(filled);

	list_for_each_entry_safe(fetch, next, fetches, list)
		start_fetch(session, fetch, single, &filled);

	puma_end_fetches(&filled, puma_hit_result());
}

static void abandon_fetches(struct puma_session *session, struct list_head *list)
{
	lockdep_assert_held(&session->lock);

	session->abandoned += list_count_nodes(&session->sent);
	list_splice_tail_init(&session->sent, list);
	list_splice_tail_init(&session->gets, list);
	session->nr_fetches = 0;
}

void puma_check_deadline(struct work_struct *work)
{
	struct puma_session *session = container_of(work, typeof(*session),
						    deadline.work);
	struct cleancache_fetch *oldest;
	LIST_HEAD(expired);
	s64 left;

	scoped_guard(spinlock_irqsave, &session->lock) {
		if (!session->nr_fetches)
			return;

		oldest = list_first_entry(list_empty(&session->sent) ?
					  &session->gets : &session->sent,
					  typeof(*oldest), list);
		left = oldest->private + get_timeout_ns() - ktime_get_ns();
		if (left > 0) {
			mod_delayed_work(puma_deadline_wq, &session->deadline,
					 nsecs_to_jiffies(left) + 1);
			return;
		}

		puma_count(PUMA_GET_TIMEOUTS, session->nr_fetches);
		abandon_fetches(session, &expired);
		WRITE_ONCE(session->stalled, true);
		session->stalled_at = jiffies;
		session->next_ping = jiffies;
	}
	wake_up(&session->wait);
	puma_end_fetches(&expired, CLEANCACHE_MISS);
}

/* End the session, and release its readers at once. */
void puma_session_fail(struct puma_session *session, int error)
{
	LIST_HEAD(fetches);

	scoped_guard(spinlock_irqsave, &session->lock) {
		if (!session->error)
			WRITE_ONCE(session->error, error);
		abandon_fetches(session, &fetches);
	}
	puma_end_fetches(&fetches, CLEANCACHE_MISS);
	puma_link_shutdown(&session->link);
	wake_up(&session->wait);
}
