// SPDX-License-Identifier: GPL-2.0
/*
 * Judges the host's answers, by a model of what it may hold for this guest.
 *
 * The host may evict any page, but must own to it in the pool's statistics.  A request with
 * several faults may be refused for any of them.
 */

#include <linux/mm.h>
#include <linux/xarray.h>

#include "malformed.h"

#define FAULT(kind, condition)	((condition) ? BIT_ULL(kind) : 0)

static struct pool {
	bool exists;
	enum dd_store store;
	u64 floor;
	u64 pages;		/* that may still be there */
	u64 lost;		/* that turned out not to be */
} pools[DD_MAX_POOLS];

union record {
	struct {
		u32 stamp;
		u8 slot;
		u8 store;
	};
	unsigned long word;
};

static DEFINE_XARRAY(records);		/* by ticket */
static unsigned int nr_pools;
static unsigned int nr_gets;		/* so far in this call */

/* A ticket that was refused may or may not have been spent. */
static u64 last_accepted, last_offered;

void model_reset(void)
{
	xa_destroy(&records);
	memset(pools, 0, sizeof(pools));
	nr_pools = 0;
	last_accepted = 0;
	last_offered = 0;
}

static void wrong(unsigned int i, const char *what)
{
	violation("%s: op %u, slot %u, ticket %#llx, address %#llx, value %#llx gave %d, %#llx",
		  what, sent[i].op, sent[i].slot, sent[i].ticket, sent[i].address, sent[i].value,
		  answers[i].status, answers[i].value);
}

static struct pool *pool_in(unsigned int slot)
{
	return slot < DD_MAX_POOLS && pools[slot].exists ? &pools[slot] : NULL;
}

static void remember(u64 ticket, union record record)
{
	xa_store(&records, ticket, xa_mk_value(record.word), GFP_KERNEL | __GFP_NOFAIL);
	pools[record.slot].pages++;
	last_accepted = ticket;
}

/* Returns a record with no stamp if there was none. */
static union record forget(u64 ticket, bool lost)
{
	union record record = { .word = xa_to_value(xa_erase(&records, ticket)) };

	if (record.stamp) {
		pools[record.slot].pages--;
		pools[record.slot].lost += lost;
		counters[N_LOST] += lost;
	}
	return record;
}

static u64 slot_faults(unsigned int slot)
{
	return slot >= DD_MAX_POOLS ? BIT_ULL(N_BAD_SLOT) : FAULT(N_EMPTY_SLOT, !pool_in(slot));
}

static u64 page_faults(u64 address)
{
	u64 end = counters[N_RAM_END];

	if (PAGE_ALIGNED(address))
		return FAULT(N_PAGE_OUTSIDE, address >= end);
	return FAULT(N_PAGE_WRAPPING, address + PAGE_SIZE < address) ?:
	       FAULT(N_PAGE_STRADDLING, address < end && address + PAGE_SIZE > end) ?:
	       BIT_ULL(N_PAGE_UNALIGNED);
}

static u64 run_faults(unsigned long first, u64 more)
{
	return FAULT(N_LONG_RUN, more >= DD_MAX_RUN) ?:
	       FAULT(N_WRAPPING_RUN, first + more < first) ?:
	       FAULT(N_UNKNOWN_TICKET, !xa_find(&records, &first, first + more, XA_PRESENT));
}

static u64 faults_of(unsigned int i, unsigned int nr)
{
	const struct dd_request *request = &sent[i];
	u64 unknown = FAULT(N_UNKNOWN_TICKET, !xa_load(&records, request->ticket));

	switch (request->op) {
	case DD_HELLO:
		return FAULT(N_LATE_HELLO, i);
	case DD_SET_POOL:
		return FAULT(N_POOL_OVER_CAP, request->slot >= DD_MAX_POOLS) |
		       FAULT(N_BAD_STORE, request->address >= DD_NR_STORES) |
		       FAULT(N_BAD_WEIGHT, request->value > MAX_WEIGHT);
	case DD_DESTROY_POOL:
		return slot_faults(request->slot);
	case DD_STAT_POOL:
		return slot_faults(request->slot) | FAULT(N_EARLY_STAT, i + 1 < nr);
	case DD_PUT:
		return slot_faults(request->slot) | page_faults(request->address) |
		       FAULT(N_OLD_TICKET, request->ticket <= last_accepted);
	case DD_GET:
		return FAULT(N_EXCESS_GET, nr_gets > DD_MAX_GETS) ?:
		       page_faults(request->address) | unknown;
	case DD_DROP:
		return run_faults(request->ticket, request->value);
	case DD_MIGRATE:
		return slot_faults(request->slot) | unknown |
		       FAULT(N_OLD_TICKET, request->value <= last_accepted);
	default:
		return BIT_ULL(N_BAD_OP);
	}
}

static u64 new_ticket_of(const struct dd_request *request)
{
	return request->op == DD_PUT ? request->ticket :
	       request->op == DD_MIGRATE ? request->value : 0;
}

/* Could the request get this, for no fault of its own? */
static bool excusable(const struct dd_request *request, u64 faults, int status)
{
	bool adds = request->op == DD_PUT || request->op == DD_MIGRATE;
	/* The host learns whether a page is there only when it copies. */
	bool plausible = !(faults & ~BIT_ULL(N_PAGE_OUTSIDE));

	switch (status) {
	case -ENOMEM:
		return adds || request->op == DD_SET_POOL;
	case -ENOSPC:
		return plausible && request->op == DD_PUT;
	case -EINVAL:
		return adds && new_ticket_of(request) <= last_offered;
	case -ENOENT:
		return plausible && (request->op == DD_GET || request->op == DD_DROP ||
				     request->op == DD_MIGRATE);
	default:
		return false;
	}
}

static bool status_allowed(const struct dd_request *request, unsigned long faults, int status)
{
	unsigned int fault;

	for_each_set_bit(fault, &faults, NR_COUNTERS) {
		if (status == kinds[fault].refusal) {
			counters[fault] += faults == BIT(fault);
			return true;
		}
	}
	return status ? excusable(request, faults, status) : !faults;
}

/* Nothing but an answer may come back from the host's memory. */
static void check_echo(unsigned int i)
{
	struct dd_request echo = answers[i];
	bool stat = sent[i].op == DD_STAT_POOL && !echo.status;

	if (stat) {
		echo.ticket = sent[i].ticket;
		echo.address = sent[i].address;
	}
	if (stat || sent[i].op == DD_PUT || sent[i].op == DD_GET)
		echo.value = sent[i].value;
	echo.status = sent[i].status;
	if (memcmp(&echo, &sent[i], sizeof(echo)))
		wrong(i, "a field has changed");
	if ((sent[i].op != DD_GET || answers[i].status) && !page_holds(i, stamp_of(i)))
		wrong(i, "the page has changed");
}

static void set_pool(const struct dd_request *request)
{
	struct pool *pool = &pools[request->slot];

	nr_pools += !pool->exists;
	counters[N_MOST_POOLS] = max_t(u64, counters[N_MOST_POOLS], nr_pools);
	pool->exists = true;
	pool->store = request->address;
}

static void destroy_pool(unsigned int slot)
{
	unsigned long ticket;
	void *entry;

	xa_for_each(&records, ticket, entry) {
		union record record = { .word = xa_to_value(entry) };

		if (record.slot == slot)
			forget(ticket, false);
	}
	pools[slot] = (struct pool){};
	nr_pools--;
	counters[N_DESTROYED_POOLS]++;
}

static void stat_pool(unsigned int i)
{
	const struct pool *pool = &pools[sent[i].slot];
	u64 used = answers[i].ticket, evictions = answers[i].value;

	if (used > pool->pages || used + evictions < pool->pages + pool->lost)
		violation("slot %u has %llu pages and %llu evictions, for %llu put and %llu lost",
			  sent[i].slot, used, evictions, pool->pages, pool->lost);
	counters[N_STATS]++;
}

static void put(unsigned int i)
{
	union record record = { .word = 0 };

	record.stamp = stamp_of(i);
	record.slot = sent[i].slot;
	record.store = pools[record.slot].store;
	remember(sent[i].ticket, record);
	counters[record.store == DD_SSD ? N_SSD_PUTS : N_MEMORY_PUTS]++;
}

static union record take(unsigned int i)
{
	union record record = forget(sent[i].ticket, false);

	if (sent[i].ticket <= pools[record.slot].floor)
		wrong(i, "the page was beneath its pool's floor");
	return record;
}

static void get(unsigned int i)
{
	union record record = take(i);

	if (!page_holds(i, record.stamp))
		wrong(i, "the page is not the one that was put");
	counters[record.store == DD_SSD ? N_SSD_HITS : N_MEMORY_HITS]++;
}

static void migrate(unsigned int i)
{
	union record record = take(i);

	record.slot = sent[i].slot;
	remember(sent[i].value, record);
	counters[record.store == DD_SSD ? N_SSD_MIGRATIONS : N_MEMORY_MIGRATIONS]++;
}

static void forget_run(const struct dd_request *request, bool lost)
{
	u64 more = request->op == DD_DROP ? request->value : 0, n;

	for (n = 0; n <= more; n++)
		forget(request->ticket + n, lost);
}

static void apply(unsigned int i)
{
	switch (sent[i].op) {
	case DD_HELLO:
		model_reset();
		break;
	case DD_SET_POOL:
		set_pool(&sent[i]);
		break;
	case DD_DESTROY_POOL:
		destroy_pool(sent[i].slot);
		break;
	case DD_STAT_POOL:
		stat_pool(i);
		break;
	case DD_PUT:
		put(i);
		break;
	case DD_GET:
		get(i);
		break;
	case DD_DROP:
		forget_run(&sent[i], false);
		counters[N_DROPS]++;
		break;
	case DD_MIGRATE:
		migrate(i);
		break;
	}
}

static void note_floor(unsigned int i)
{
	struct pool *pool = pool_in(sent[i].slot);

	if (answers[i].value > last_offered)
		wrong(i, "the floor is above every ticket");
	else if (pool)
		pool->floor = max(pool->floor, answers[i].value);
}

static void judge(unsigned int i, unsigned int nr)
{
	const struct dd_request *request = &sent[i];
	u64 faults = faults_of(i, nr);
	int status = answers[i].status;

	check_echo(i);
	if (!status_allowed(request, faults, status)) {
		wrong(i, "the status is wrong");
		return;
	}
	last_offered = max(last_offered, new_ticket_of(request));

	if (!status)
		apply(i);
	else if (status == -ENOENT)
		forget_run(request, true);
	else if (status == -EFAULT && request->op == DD_GET)
		forget(request->ticket, false);

	if ((request->op == DD_PUT || request->op == DD_GET) &&
	    (!status || status == -ENOENT || status == -ENOSPC))
		note_floor(i);
}

/* For a call that returned 0, and had no DD_BYE. */
void model_judge(unsigned int nr)
{
	unsigned int i;

	nr_gets = 0;
	for (i = 0; i < nr; i++) {
		nr_gets += sent[i].op == DD_GET;
		judge(i, nr);
	}
}
