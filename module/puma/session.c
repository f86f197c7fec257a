// SPDX-License-Identifier: GPL-2.0
/*
 * One connection to a lender.
 *
 * Reclaim and readers queue work and never touch the socket.  The peer's thread
 * sends it, gets first, and a second thread receives.
 *
 * The lender answers in order, so each answer is for the oldest fetch on the
 * sent list.  Whoever takes a fetch off a list owns it and ends it: the
 * receiver, which by then has the whole page in its own buffer, or the
 * deadline.  A late answer therefore never touches a folio.
 *
 * When a deadline passes, every outstanding fetch misses and the session is
 * stalled: it takes no puts or gets until the lender answers a ping.  A dead
 * lender thus delays readers once, and one that hiccups keeps our pages.
 */

#include <linux/cleanup.h>
#include <linux/highmem.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>
#include <linux/timekeeping.h>
#include <linux/workqueue.h>

#include "borrower.h"
#include "ledger.h"
#include "link.h"

/* Pages in a put message: a batch of reclaim's, and all that a get waits for. */
#define PUT_BATCH	32

/* More outstanding fetches than this would only run into the deadline. */
#define MAX_FETCHES	2048

/* The ledger takes 4.4 bytes a slot, so this holds it to 1.7% of our memory. */
#define MAX_SLOTS_PER_OWN_PAGE	16

/**
 * struct puma_session - A connection to a lender.
 * @id: The peer's.
 * @lock: Covers @ledger to @error.  Nests inside i_pages.
 * @ledger: What the lender holds, or will when @puts have been sent.
 * @puts: Pool pages to send.  Each has its slot in ->private.
 * @put_queued: The slots of @puts.
 * @nr_puts: The length of @puts.
 * @gets: Fetches to send.  Each has its starting time, in ns, in ->private.
 * @sent: Fetches awaiting an answer, oldest first.
 * @nr_fetches: The length of @gets and @sent together.
 * @abandoned: Answers to ignore, ahead of those for @sent.
 * @stalled: A deadline has passed, and the lender has not caught up.
 * @stalled_at: Since when, in jiffies.
 * @ping_due: Stalled, and the ping has yet to be sent.
 * @error: Why the session is over, or zero.
 * @wait: Where the sender sleeps.
 * @deadline: Pending whenever a fetch is outstanding.
 * @receiver: The receiving thread.
 * @out: The sender's message.
 * @in: The receiver's.
 * @link: The socket.
 */
struct puma_session {
	unsigned int id;

	spinlock_t lock;	/* taken with interrupts off */
	struct puma_ledger ledger;
	struct list_head puts;
	unsigned long *put_queued;
	unsigned int nr_puts;
	struct list_head gets;
	struct list_head sent;
	unsigned int nr_fetches;
	unsigned int abandoned;
	bool stalled;
	unsigned long stalled_at;
	bool ping_due;
	int error;

	wait_queue_head_t wait;
	struct delayed_work deadline;
	struct task_struct *receiver;
	struct puma_message out;
	struct puma_message in;
	struct puma_link link;
};

static u32 ticket_slot(u64 ticket)
{
	return FIELD_GET(PUMA_TICKET_SLOT, ticket);
}

static bool ticket_valid(struct puma_session *session, u64 ticket)
{
	lockdep_assert_held(&session->lock);

	return puma_ledger_holds(&session->ledger, ticket_slot(ticket),
				 FIELD_GET(PUMA_TICKET_SERIAL, ticket));
}

static u32 next_serial(void)
{
	static atomic_t last;
	u32 serial;

	do {
		serial = atomic_inc_return(&last);
	} while (!serial);
	return serial;
}

static enum cleancache_result hit_result(void)
{
	return READ_ONCE(puma_settings.exclusive) ? CLEANCACHE_HIT_EXCLUSIVE :
						    CLEANCACHE_HIT;
}

/* Never under the session's lock: cleancache may call back to drop a ticket. */
static void end_fetches(struct list_head *fetches, enum cleancache_result result)
{
	struct cleancache_fetch *fetch, *next;

	list_for_each_entry_safe(fetch, next, fetches, list)
		cleancache_end_fetch(fetch, result);
}

/* The copy of @slot that has not been sent yet, if any. */
static struct page *queued_put(struct puma_session *session, u32 slot)
{
	struct page *page;

	if (test_bit(slot, session->put_queued))
		list_for_each_entry_reverse(page, &session->puts, lru)
			if (page_private(page) == slot)
				return page;
	return NULL;
}

static u32 dequeue_put(struct puma_session *session, struct page *page)
{
	u32 slot = page_private(page);

	__clear_bit(slot, session->put_queued);
	set_page_private(page, 0);
	list_del(&page->lru);
	session->nr_puts--;
	return slot;
}

static void cancel_put(struct puma_session *session, struct page *page)
{
	if (page) {
		dequeue_put(session, page);
		mempool_free(page, puma_put_pool);
	}
}

bool puma_session_usable(struct puma_session *session)
{
	return !READ_ONCE(session->stalled) && !READ_ONCE(session->error);
}

u64 puma_session_put(struct puma_session *session, struct folio *folio)
{
	struct page *page = mempool_alloc_preallocated(puma_put_pool);
	u32 slot, serial = next_serial();

	if (!page) {
		puma_count(PUMA_POOL_FULL, 1);
		return 0;
	}
	copy_highpage(page, folio_page(folio, 0));

	guard(spinlock_irqsave)(&session->lock);

	slot = puma_ledger_add(&session->ledger, serial);
	cancel_put(session, queued_put(session, slot));
	set_page_private(page, slot);
	__set_bit(slot, session->put_queued);
	list_add_tail(&page->lru, &session->puts);
	if (++session->nr_puts == PUT_BATCH)
		wake_up(&session->wait);

	return FIELD_PREP(PUMA_TICKET_PEER, session->id) |
	       FIELD_PREP(PUMA_TICKET_SLOT, slot) |
	       FIELD_PREP(PUMA_TICKET_SERIAL, serial);
}

void puma_session_flush(struct puma_session *session)
{
	if (data_race(session->nr_puts))	/* our own puts are visible */
		wake_up(&session->wait);
}

bool puma_session_holds(struct puma_session *session, u64 ticket)
{
	guard(spinlock_irqsave)(&session->lock);

	return puma_session_usable(session) && ticket_valid(session, ticket);
}

void puma_session_drop(struct puma_session *session, u64 ticket)
{
	guard(spinlock_irqsave)(&session->lock);

	if (!ticket_valid(session, ticket))
		return;
	cancel_put(session, queued_put(session, ticket_slot(ticket)));
	puma_ledger_drop(&session->ledger, ticket_slot(ticket));
	if (session->ledger.nr_unwanted == PUMA_MAX_BATCH)
		wake_up(&session->wait);
}

/* Move @fetch to @filled or to the sender's queue, or leave it to miss. */
static void start_fetch(struct puma_session *session,
			struct cleancache_fetch *fetch, struct list_head *filled)
{
	struct page *page;

	guard(spinlock_irqsave)(&session->lock);

	if (!puma_session_usable(session) ||
	    !ticket_valid(session, fetch->ticket.id))
		return;

	/* A get would overtake this put. */
	page = queued_put(session, ticket_slot(fetch->ticket.id));
	if (page) {
		copy_highpage(folio_page(fetch->folio, 0), page);
		list_move_tail(&fetch->list, filled);
		puma_count(PUMA_POOL_HITS, 1);
	} else if (session->nr_fetches < MAX_FETCHES) {
		fetch->private = ktime_get_ns();
		list_move_tail(&fetch->list, &session->gets);
		session->nr_fetches++;
	} else {
		puma_count(PUMA_GET_OVERFLOWS, 1);
	}
}

/* Takes the fetches that it can serve off the list. */
void puma_session_get(struct puma_session *session, struct list_head *fetches)
{
	unsigned int timeout_ms = READ_ONCE(puma_settings.get_timeout_ms);
	struct cleancache_fetch *fetch, *next;
	LIST_HEAD(filled);

	list_for_each_entry_safe(fetch, next, fetches, list)
		start_fetch(session, fetch, &filled);

	queue_delayed_work(puma_deadline_wq, &session->deadline,
			   msecs_to_jiffies(timeout_ms));
	wake_up(&session->wait);
	end_fetches(&filled, hit_result());
}

static void abandon_fetches(struct puma_session *session, struct list_head *list)
{
	lockdep_assert_held(&session->lock);

	session->abandoned += list_count_nodes(&session->sent);
	list_splice_tail_init(&session->sent, list);
	list_splice_tail_init(&session->gets, list);
	session->nr_fetches = 0;
}

static void check_deadline(struct work_struct *work)
{
	struct puma_session *session = container_of(work, typeof(*session),
						    deadline.work);
	u64 timeout = (u64)READ_ONCE(puma_settings.get_timeout_ms) * NSEC_PER_MSEC;
	struct cleancache_fetch *oldest;
	LIST_HEAD(expired);
	s64 left;

	scoped_guard(spinlock_irqsave, &session->lock) {
		if (!session->nr_fetches)
			return;

		oldest = list_first_entry(list_empty(&session->sent) ?
					  &session->gets : &session->sent,
					  typeof(*oldest), list);
		left = oldest->private + timeout - ktime_get_ns();
		if (left > 0) {
			mod_delayed_work(puma_deadline_wq, &session->deadline,
					 nsecs_to_jiffies(left) + 1);
			return;
		}

		puma_count(PUMA_GET_TIMEOUTS, session->nr_fetches);
		abandon_fetches(session, &expired);
		WRITE_ONCE(session->stalled, true);
		session->stalled_at = jiffies;
		session->ping_due = true;
	}
	wake_up(&session->wait);
	end_fetches(&expired, CLEANCACHE_MISS);
}

/* End the session, and release its readers at once. */
static void session_fail(struct puma_session *session, int error)
{
	LIST_HEAD(fetches);

	scoped_guard(spinlock_irqsave, &session->lock) {
		if (!session->error)
			WRITE_ONCE(session->error, error);
		abandon_fetches(session, &fetches);
	}
	end_fetches(&fetches, CLEANCACHE_MISS);
	puma_link_shutdown(&session->link);
	wake_up(&session->wait);
}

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
	if (!fetch || ticket_slot(fetch->ticket.id) != slot)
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
		memcpy_to_folio(fetch->folio, 0, data, PAGE_SIZE);
	cleancache_end_fetch(fetch, data ? hit_result() : CLEANCACHE_MISS);
	return 0;
}

/*
 * A notice can cross a new put of the same slot.  If that has been sent, we
 * forget a page that the lender holds, which costs a miss and no more.
 */
static void receive_notice(struct puma_session *session, u32 slot)
{
	guard(spinlock_irqsave)(&session->lock);

	if (!test_bit(slot, session->put_queued) &&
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

static int receiver_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct puma_session *session = data;
	int err;

	set_user_nice(current, PUMA_THREAD_NICE);
	do {
		err = receive_message(session);
	} while (!err && !kthread_should_stop());

	session_fail(session, err ?: -EINTR);
	memalloc_noio_restore(noio);
	return 0;
}

static void compose_gets(struct puma_session *session, struct puma_message *out)
{
	struct cleancache_fetch *fetch, *next;

	out->type = PUMA_MSG_GET;
	list_for_each_entry_safe(fetch, next, &session->gets, list) {
		list_move_tail(&fetch->list, &session->sent);
		out->slots[out->count++] = ticket_slot(fetch->ticket.id);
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
		out->slots[out->count++] = dequeue_put(session, page);
		if (out->count == PUT_BATCH)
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
		mempool_free(pages[--nr_pages], puma_put_pool);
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
	struct page *pages[PUT_BATCH];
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

	session_fail(session, err);
	return session->error;
}

static void session_free(struct puma_session *session)
{
	puma_ledger_destroy(&session->ledger);
	kvfree(session->put_queued);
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
	session->put_queued = puma_bitmap_alloc(nr_slots);
	if (!session->put_queued || puma_ledger_init(&session->ledger, nr_slots))
		return -ENOMEM;

	session->receiver = kthread_create(receiver_thread, session,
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
	INIT_LIST_HEAD(&session->gets);
	INIT_LIST_HEAD(&session->sent);
	init_waitqueue_head(&session->wait);
	INIT_DELAYED_WORK(&session->deadline, check_deadline);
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
	struct page *page, *next;

	kthread_stop_put(session->receiver);
	cancel_delayed_work_sync(&session->deadline);
	list_for_each_entry_safe(page, next, &session->puts, lru)
		cancel_put(session, page);
	session_free(session);
}
