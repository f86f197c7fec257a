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

/* Pages in a put message: a batch of reclaim's, and all that a get waits for. */
#define PUMA_PUT_BATCH	32

enum puma_sender {
	PUMA_SENDER_NONE,
	PUMA_SENDER_THREAD,
	PUMA_SENDER_READER,
	PUMA_SENDER_FLUSH,	/* a reader has left part of a message to the thread */
};

/**
 * struct puma_session - A connection to a lender.
 * @id: The peer's.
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
 * @ping_due: Stalled, and the ping has yet to be sent.
 * @sender: Who has the use of @out and of the socket's sending side.
 * @error: Why the session is over, or zero.
 * @wait: Where the peer's thread sleeps.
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
	DECLARE_HASHTABLE(puts_by_slot, 10);
	unsigned int nr_puts;
	struct list_head gets;
	struct list_head sent;
	unsigned int nr_fetches;
	unsigned int abandoned;
	bool stalled;
	unsigned long stalled_at;
	bool ping_due;
	enum puma_sender sender;
	int error;

	wait_queue_head_t wait;
	struct delayed_work deadline;
	struct task_struct *receiver;
	struct puma_message out;
	struct puma_message in;
	struct puma_link link;
};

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
