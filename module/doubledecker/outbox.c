// SPDX-License-Identifier: GPL-2.0
/*
 * What a guest has yet to tell its host.
 *
 * Reclaim never waits for an exit: a put is copied to a ring, or refused if that
 * is full.  Drops and migrations share the ring, which keeps them in order.  Drops
 * of adjacent tickets share an entry.  One that does not fit is forgotten, and the
 * host evicts its page in time.
 * Changes to pools must not be lost, so they are flags on their slots.
 */

#include <linux/cleanup.h>
#include <linux/highmem.h>
#include <linux/io.h>

#include "guest.h"

#define RING_SIZE	256

struct slot {
	u64 id;			/* zero if the slot is free */
	u32 weight;
	enum dd_store store;
	u64 floor;		/* the host has no ticket of this slot at or below it */
};

static DEFINE_SPINLOCK(lock);	/* everything here; taken under i_pages */
static struct slot slots[DD_MAX_POOLS];
static DECLARE_BITMAP(to_destroy, DD_MAX_POOLS);
static DECLARE_BITMAP(to_set, DD_MAX_POOLS);
static struct dd_request ring[RING_SIZE];
static struct page *pages[RING_SIZE];

/* From @tail to @sent is in a call, and from there to @head is waiting. */
static unsigned int head, sent, tail;
static u64 last_number;
static bool is_open;

int dd_outbox_init(void)
{
	int i;

	for (i = 0; i < RING_SIZE; i++) {
		pages[i] = alloc_page(GFP_KERNEL);
		if (!pages[i]) {
			dd_outbox_exit();
			return -ENOMEM;
		}
	}
	return 0;
}

void dd_outbox_exit(void)
{
	int i;

	for (i = 0; i < RING_SIZE && pages[i]; i++)
		__free_page(pages[i]);
}

static void describe(unsigned int slot, const struct cleancache_pool *pool)
{
	slots[slot].id = pool->id;
	slots[slot].weight = pool->weight;
	slots[slot].store = pool->store == CLEANCACHE_STORE_SSD ? DD_SSD : DD_MEMORY;
	__set_bit(slot, to_set);
}

/* Returns its slot, or -ENOSPC. */
int dd_outbox_add_pool(const struct cleancache_pool *pool)
{
	int slot;

	guard(spinlock_irqsave)(&lock);
	for (slot = 0; slot < DD_MAX_POOLS; slot++) {
		if (!slots[slot].id) {
			describe(slot, pool);
			return slot;
		}
	}
	return -ENOSPC;
}

void dd_outbox_change_pool(unsigned int slot, const struct cleancache_pool *pool)
{
	guard(spinlock_irqsave)(&lock);
	describe(slot, pool);
}

void dd_outbox_remove_pool(unsigned int slot)
{
	guard(spinlock_irqsave)(&lock);
	slots[slot].id = 0;
	WRITE_ONCE(slots[slot].floor, last_number);
	__clear_bit(slot, to_set);
	__set_bit(slot, to_destroy);
}

bool dd_holds(u64 ticket)
{
	return dd_number_of(ticket) > READ_ONCE(slots[dd_slot_of(ticket)].floor);
}

bool dd_outbox_filling(void)
{
	return READ_ONCE(head) - READ_ONCE(sent) >= DD_MAX_REQUESTS;
}

static struct dd_request *append(enum dd_op op, unsigned int slot, u64 number)
{
	struct dd_request *request = &ring[head % RING_SIZE];

	if (!is_open || head - tail == RING_SIZE)
		return NULL;
	*request = (struct dd_request){ .op = op, .slot = slot, .ticket = number };
	WRITE_ONCE(head, head + 1);
	return request;
}

static u64 new_ticket(unsigned int slot)
{
	return (u64)slot << DD_SLOT_SHIFT | ++last_number;
}

/* The pool may have gone since the caller found it, and its slot to another. */
u64 dd_outbox_put(unsigned int slot, u64 pool_id, struct page *page)
{
	struct dd_request *request;

	guard(spinlock_irqsave)(&lock);
	request = slots[slot].id == pool_id ? append(DD_PUT, slot, last_number + 1) : NULL;
	if (!request)
		return 0;
	copy_highpage(pages[request - ring], page);
	request->address = page_to_phys(pages[request - ring]);
	return new_ticket(slot);
}

u64 dd_outbox_migrate(unsigned int slot, u64 pool_id, u64 ticket)
{
	struct dd_request *request;

	guard(spinlock_irqsave)(&lock);
	if (!is_open || slots[slot].id != pool_id || dd_slot_of(ticket) == slot ||
	    !dd_holds(ticket))
		return ticket;
	request = append(DD_MIGRATE, slot, dd_number_of(ticket));
	if (!request)
		return 0;
	request->value = last_number + 1;
	return new_ticket(slot);
}

static bool extend_drop(struct dd_request *request, unsigned int slot, u64 number)
{
	if (request->op != DD_DROP || request->slot != slot || request->value == DD_MAX_RUN - 1)
		return false;
	if (number == request->ticket - 1)
		request->ticket--;
	else if (number != request->ticket + request->value + 1)
		return false;
	request->value++;
	return true;
}

void dd_outbox_drop(u64 ticket)
{
	unsigned int slot = dd_slot_of(ticket);
	u64 number = dd_number_of(ticket);

	guard(spinlock_irqsave)(&lock);
	if (head == sent || !extend_drop(&ring[(head - 1) % RING_SIZE], slot, number))
		append(DD_DROP, slot, number);
}

/* Is it for a pool that has gone, and whose slot may now be another's? */
static bool outdated(const struct dd_request *request)
{
	u64 last = request->op == DD_MIGRATE ? request->value : request->ticket + request->value;

	return last <= slots[request->slot].floor;
}

unsigned int dd_outbox_head(void)
{
	guard(spinlock_irqsave)(&lock);
	return head;
}

/*
 * Take what is to be said next, up to an earlier dd_outbox_head().  Pages stay put
 * until dd_outbox_answered().
 */
unsigned int dd_outbox_collect(struct dd_request *requests, unsigned int room,
			       unsigned int until, bool *more)
{
	unsigned int slot, nr = 0;

	guard(spinlock_irqsave)(&lock);
	*more = true;
	for_each_set_bit(slot, to_destroy, DD_MAX_POOLS) {
		if (nr == room)
			return nr;
		__clear_bit(slot, to_destroy);
		requests[nr++] = (struct dd_request){ .op = DD_DESTROY_POOL, .slot = slot };
	}
	for_each_set_bit(slot, to_set, DD_MAX_POOLS) {
		if (nr == room)
			return nr;
		__clear_bit(slot, to_set);
		requests[nr++] = (struct dd_request){
			.op = DD_SET_POOL,
			.slot = slot,
			.ticket = slots[slot].id,
			.address = slots[slot].store,
			.value = slots[slot].weight,
		};
	}
	while (sent != until) {
		if (nr == room)
			return nr;
		if (!outdated(&ring[sent % RING_SIZE]))
			requests[nr++] = ring[sent % RING_SIZE];
		WRITE_ONCE(sent, sent + 1);
	}
	*more = false;
	return nr;
}

/* Returns -ESTALE if the host is ahead of us, as after a snapshot is restored. */
int dd_outbox_answered(const struct dd_request *request, unsigned int nr)
{
	guard(spinlock_irqsave)(&lock);
	tail = sent;
	for (; nr--; request++) {
		unsigned int index = request->slot % DD_MAX_POOLS;
		struct slot *slot = &slots[index];

		if (request->op != DD_PUT && request->op != DD_GET)
			continue;
		if (request->status == -EINVAL || request->value > last_number)
			return -ESTALE;
		if (request->value > slot->floor)
			WRITE_ONCE(slot->floor, request->value);
		/* The host had no memory for the pool. */
		if (request->status == -ENXIO && slot->id)
			__set_bit(index, to_set);
	}
	return 0;
}

/* The host has nothing of ours.  No call is in progress. */
void dd_outbox_restart(bool open)
{
	unsigned int slot;

	guard(spinlock_irqsave)(&lock);
	is_open = open;
	WRITE_ONCE(sent, head);
	tail = head;
	bitmap_zero(to_destroy, DD_MAX_POOLS);
	for (slot = 0; slot < DD_MAX_POOLS; slot++) {
		WRITE_ONCE(slots[slot].floor, last_number);
		__assign_bit(slot, to_set, slots[slot].id);
	}
}
