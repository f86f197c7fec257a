/* SPDX-License-Identifier: GPL-2.0 */
/*
 * One connection to a lender.
 *
 * Reclaim and readers queue work.  The peer's thread sends it, gets first, and a
 * second thread receives.  Reclaim never touches the socket; a reader that finds
 * it idle sends its own gets, which saves two context switches.
 *
 * The lender answers in order, so each answer is for the oldest fetch on the
 * sent list.  Whoever takes a fetch off a list owns it and ends it: the
 * receiver, which by then has the whole page in its own buffer, or the
 * deadline.  A late answer therefore never touches a folio.
 *
 * When a deadline passes, every outstanding fetch misses and the session is
 * stalled: it takes no puts or gets until the lender answers a ping.  A dead
 * lender thus delays readers once, and one that hiccups keeps our pages.
 *
 * Pings go out all the time, one at once.  They time the link, and their answers
 * say whether the lender wants more pages.
 */
#ifndef PUMA_SESSION_H
#define PUMA_SESSION_H

#include <linux/cleanup.h>
#include <linux/hashtable.h>
#include <linux/workqueue.h>

#include "borrower.h"
#include "ledger.h"
#include "link.h"
#include "pool.h"
#include "seal.h"

/* Pages in a put message: a batch of reclaim's, and all that a get waits for. */
#define PUMA_PUT_BATCH	32

#define PUMA_PERIOD_PINGS	5
#define PUMA_PING_INTERVAL	(HZ / PUMA_PERIOD_PINGS)

/* In the lowest bit of a fetch's starting time: its reader wants no other page. */
#define PUMA_FETCH_SINGLE	1UL

/* A session ends before a ticket can come round again. */
#define PUMA_MAX_SERIALS	U32_MAX

enum puma_sender {
	PUMA_SENDER_NONE,
	PUMA_SENDER_THREAD,
	PUMA_SENDER_READER,
	PUMA_SENDER_FLUSH,	/* a reader has left part of a message to the thread */
};

/**
 * struct puma_session - A connection to a lender.
 * @id: The peer's.
 * @generation: The value of puma_generation with which it was opened.
 * @first_serial: The count of serial numbers at that time.
 * @lock: Covers @ledger to @error.  Nests inside i_pages.
 * @ledger: What the lender holds, or will when @puts have been sent.
 * @puts: Pages to send, oldest first.
 * @puts_by_slot: The same, for finding one with interrupts off.
 * @nr_puts: The length of @puts.
 * @gets: Fetches to send.  Each has its starting time, in ns, in ->private.
 * @sent: Fetches awaiting an answer, oldest first.
 * @nr_fetches: The length of @gets and @sent together.
 * @abandoned: Answers to ignore, ahead of those for @sent.
 * @stalled: A deadline has passed, and the lender has not caught up.
 * @stalled_at: Since when, in jiffies.
 * @next_ping: When to send one, in jiffies.
 * @ping_sent_at: When the unanswered ping was sent, in ns, or zero.
 * @drops_due: Send the unwanted slots, though they do not fill a message.
 * @pongs: Answered pings in this period of @latency.
 * @latency: The link's.
 * @lend_state: What the lender last said of itself.
 * @room: The room that it then had, less our puts since.
 * @put_pages: Pages sent.
 * @get_pages: Pages answered for in time.
 * @lost_pages: Slots that the lender has reported lost, truly or not.
 * @sender: Who has the use of @out and of the socket's sending side.
 * @error: Why the session is over, or zero.
 * @wait: Where the peer's thread sleeps.
 * @deadline: Pending whenever a fetch is outstanding.
 * @receiver: The receiving thread.
 * @out: The sender's message.
 * @lone_ticket: The only page outstanding, if a reader is sending for that.
 * @in: The receiver's.
 * @seal: The pages' secret.
 * @link: The socket.
 */
struct puma_session {
	unsigned int id;
	int generation;
	u64 first_serial;

	spinlock_t lock;	/* taken with interrupts off */
	struct puma_ledger ledger;
	struct list_head puts;
	DECLARE_HASHTABLE(puts_by_slot, 10);
	unsigned int nr_puts;
	struct list_head gets;
	struct list_head sent;
	unsigned int nr_fetches;
	unsigned int abandoned;
	bool stalled;
	unsigned long stalled_at;
	unsigned long next_ping;
	u64 ping_sent_at;
	bool drops_due;
	unsigned int pongs;
	struct puma_latency latency;
	enum puma_lend_state lend_state;
	u32 room;
	unsigned long put_pages;
	unsigned long get_pages;
	unsigned long lost_pages;
	enum puma_sender sender;
	int error;

	wait_queue_head_t wait;
	struct delayed_work deadline;
	struct task_struct *receiver;
	struct puma_message out;
	u64 lone_ticket;
	struct puma_message in;
	struct puma_seal seal;
	struct puma_link link;
};

/* Sessions of an earlier generation have keys or settings that must not last. */
extern atomic_t puma_generation;
extern atomic64_t puma_serials;

static inline bool puma_session_expired(struct puma_session *session)
{
	return session->generation != atomic_read(&puma_generation) ||
	       atomic64_read(&puma_serials) - session->first_serial >= PUMA_MAX_SERIALS;
}

static inline bool puma_session_slow(struct puma_session *session)
{
	return READ_ONCE(session->latency.slow) &&
	       READ_ONCE(puma_settings.latency_control);
}

/* A period that is extended holds puts back: see time_link(). */
static inline bool puma_session_probing(struct puma_session *session)
{
	return session->pongs >= PUMA_PERIOD_PINGS;
}

static inline u32 puma_ticket_slot(u64 ticket)
{
	return FIELD_GET(PUMA_TICKET_SLOT, ticket);
}

static inline enum cleancache_result puma_hit_result(void)
{
	return READ_ONCE(puma_settings.exclusive) ? CLEANCACHE_HIT_EXCLUSIVE :
						    CLEANCACHE_HIT;
}

/* queue.c */
struct puma_put *puma_queued_put(struct puma_session *session, u32 slot);
void puma_dequeue_put(struct puma_session *session, struct puma_put *put);
void puma_cancel_put(struct puma_session *session, struct puma_put *put);
void puma_check_deadline(struct work_struct *work);
void puma_session_fail(struct puma_session *session, int error);

/* receive.c */
int puma_receiver_thread(void *data);

#endif /* PUMA_SESSION_H */
