// SPDX-License-Identifier: GPL-2.0
/*
 * For tests: a guest that sends DoubleDecker's host seeded malformed calls, among good ones.
 *
 * It does all that while it loads, in place of doubledecker_guest, and leaves its counters in
 * debugfs.  Its pools and pages stay in the host until it is unloaded.
 *
 * The only RAM that the host is ever asked to write is this module's.  A call whose array
 * is not all there has a stale epoch too, so a host that missed the fault would still only
 * read.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/debugfs.h>
#include <linux/delay.h>
#include <linux/io.h>
#include <linux/kvm_para.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/sizes.h>

#include "malformed.h"

#define MAX_LOGGED	20
#define CALLS_AN_EPOCH	50
#define PAUSE_MS	100
#define MAX_PAUSES	600

static unsigned long long seed = 1;
module_param(seed, ullong, 0444);
MODULE_PARM_DESC(seed, "Decides the random calls");
static unsigned int calls = 200;
module_param(calls, uint, 0444);
MODULE_PARM_DESC(calls, "How many random calls are to be served; as many more are to be refused");
static unsigned int pry = 1024;
module_param(pry, uint, 0444);
MODULE_PARM_DESC(pry, "Get, migrate and drop the tickets up to this one, having put none");
static unsigned int flood = 1024;
module_param(flood, uint, 0444);
MODULE_PARM_DESC(flood, "Put so many pages in each store, and then ask for them");

u64 counters[NR_COUNTERS];
const struct kind kinds[NR_COUNTERS] = {
	[N_BAD_OP] = { "bad_op", -EINVAL },
	[N_LATE_HELLO] = { "late_hello", -EINVAL },
	[N_EARLY_STAT] = { "early_stat", -EINVAL },
	[N_EXCESS_GET] = { "excess_get", -EAGAIN },
	[N_POOL_OVER_CAP] = { "pool_over_cap", -EINVAL },
	[N_BAD_SLOT] = { "bad_slot", -ENXIO },
	[N_EMPTY_SLOT] = { "empty_slot", -ENXIO },
	[N_BAD_STORE] = { "bad_store", -EINVAL },
	[N_BAD_WEIGHT] = { "bad_weight", -EINVAL },
	[N_PAGE_UNALIGNED] = { "page_unaligned", -EINVAL },
	[N_PAGE_STRADDLING] = { "page_straddling", -EINVAL },
	[N_PAGE_WRAPPING] = { "page_wrapping", -EINVAL },
	[N_PAGE_OUTSIDE] = { "page_outside", -EFAULT },
	[N_OLD_TICKET] = { "old_ticket", -EINVAL },
	[N_UNKNOWN_TICKET] = { "unknown_ticket", -ENOENT },
	[N_LONG_RUN] = { "long_run", -EINVAL },
	[N_WRAPPING_RUN] = { "wrapping_run", -EINVAL },
	[N_BAD_COUNT] = { "bad_count", -EINVAL },
	[N_ZERO_EPOCH] = { "zero_epoch", -EINVAL },
	[N_STALE_EPOCH] = { "stale_epoch", -ESTALE },
	[N_AFTER_BYE] = { "after_bye", -ESTALE },
	[N_BAD_VERSION] = { "bad_version", -EPROTO },
	[N_ARRAY_OUTSIDE] = { "array_outside", -EFAULT },
	[N_ARRAY_STRADDLING] = { "array_straddling", -EFAULT },
	[N_ARRAY_WRAPPING] = { "array_wrapping", -EFAULT },
	[N_VIOLATIONS] = { "violations" },
	[N_ARRAY_UNALIGNED] = { "array_unaligned" },
	[N_MEMORY_PUTS] = { "memory_puts" },
	[N_SSD_PUTS] = { "ssd_puts" },
	[N_MEMORY_HITS] = { "memory_hits" },
	[N_SSD_HITS] = { "ssd_hits" },
	[N_MEMORY_MIGRATIONS] = { "memory_migrations" },
	[N_SSD_MIGRATIONS] = { "ssd_migrations" },
	[N_DROPS] = { "drops" },
	[N_DESTROYED_POOLS] = { "destroyed_pools" },
	[N_STATS] = { "stats" },
	[N_LOST] = { "lost" },
	[N_PRIED] = { "pried" },
	[N_MOST_POOLS] = { "most_pools" },
	[N_MOST_PAGES] = { "most_pages" },
	[N_RAM_END] = { "ram_end" },
};

static struct dentry *folder;
static u64 epoch, ticket;
static unsigned int nr_queued, nr_gets;

void violation(const char *format, ...)
{
	struct va_format message = { .fmt = format };
	va_list arguments;

	if (counters[N_VIOLATIONS]++ >= MAX_LOGGED)
		return;
	va_start(arguments, format);
	message.va = &arguments;
	pr_err("seed %llu: %pV\n", seed, &message);
	va_end(arguments);
}

static long call_plainly(unsigned int nr)
{
	return call_host(nr, 0, array_at(0), nr, epoch);
}

static void serve(unsigned int nr, unsigned int offset)
{
	long err = call_host(nr, offset, array_at(offset), nr, epoch);

	if (err) {
		violation("a good call of %u requests gave %ld", nr, err);
		return;
	}
	model_judge(nr);
	counters[N_ARRAY_UNALIGNED] += offset % sizeof(u64) != 0;
}

static void refuse(enum counter fault, unsigned int nr, u64 address, u64 count, u64 in_epoch)
{
	long err = call_host(nr, 0, address, count, in_epoch);

	if (err == kinds[fault].refusal)
		counters[fault]++;
	else
		violation("%s: %#llx requests at %#llx gave %ld", kinds[fault].name, count, address,
			  err);
	check_unserved(0, nr);
}

static void flush(void)
{
	if (nr_queued)
		serve(nr_queued, 0);
	nr_queued = 0;
	nr_gets = 0;
}

static struct dd_request *queue(enum dd_op op, unsigned int slot, u64 number, u64 value)
{
	if (nr_queued == DD_MAX_REQUESTS || nr_gets == DD_MAX_GETS)
		flush();
	nr_gets += op == DD_GET;
	sent[nr_queued] = (struct dd_request){
		.op = op,
		.slot = slot,
		.ticket = number,
		.address = page_of(nr_queued),
		.value = value,
	};
	return &sent[nr_queued++];
}

/* Queue a new epoch, with a pool for each store in the slot of that number. */
static void start_afresh(void)
{
	enum dd_store store;

	flush();
	epoch = random_word() | 1;
	ticket = 0;
	queue(DD_HELLO, 0, 0, DD_VERSION);
	for (store = 0; store < DD_NR_STORES; store++)
		queue(DD_SET_POOL, store, store, 100)->address = store;
}

/* Firmware keeps the last of RAM from the kernel.  Puts, which only read, find how much. */
static int find_ram_end(void)
{
	u64 known = virt_to_phys(high_memory - 1) + 1, end;

	start_afresh();
	flush();
	for (end = known; end < known + SZ_16M; end += PAGE_SIZE) {
		sent[0] = (struct dd_request){ .op = DD_PUT, .ticket = ++ticket, .address = end };
		if (call_plainly(1))
			break;
		if (answers[0].status == -EFAULT) {
			counters[N_RAM_END] = end;
			return 0;
		}
	}
	pr_err("cannot find the end of RAM\n");
	return -EIO;
}

/* Other guests count their tickets from 1.  To this one, all must be as if never used. */
static void pry_on_others(void)
{
	u64 before = counters[N_UNKNOWN_TICKET], number;

	start_afresh();
	for (number = 1; number <= pry; number++) {
		queue(DD_GET, number % DD_NR_STORES, number, 0);
		queue(DD_MIGRATE, number % DD_NR_STORES, number, 1);
		queue(DD_DROP, 0, number, number % DD_MAX_RUN);
	}
	flush();
	counters[N_PRIED] = counters[N_UNKNOWN_TICKET] - before;
}

static void exceed_pools(void)
{
	unsigned int slot;

	start_afresh();
	for (slot = 0; slot < 2 * DD_MAX_POOLS; slot++) {
		queue(DD_SET_POOL, slot, U64_MAX - slot, MAX_WEIGHT)->address = slot % DD_NR_STORES;
		queue(DD_PUT, slot, ++ticket, 0);
	}
	while (slot--)
		queue(DD_GET, slot, slot + 1, 0);
}

static void weigh_pools(void)
{
	enum dd_store store;
	u64 pages = 0;

	for (store = 0; store < DD_NR_STORES; store++) {
		unsigned int index = queue(DD_STAT_POOL, store, 0, 0) - sent;

		flush();
		pages += answers[index].ticket;
	}
	counters[N_MOST_PAGES] = max(counters[N_MOST_PAGES], pages);
}

/* An SSD that has fallen behind refuses puts, so wait for it. */
static void flood_store(enum dd_store store, const u64 *accepted)
{
	u64 goal = *accepted + flood, before, nr;
	unsigned int pauses = 0;

	while (*accepted < goal && pauses < MAX_PAUSES) {
		before = *accepted;
		for (nr = min_t(u64, goal - before, DD_MAX_REQUESTS - 1); nr; nr--)
			queue(DD_PUT, store, ++ticket, 0);
		weigh_pools();
		if (*accepted == before) {
			msleep(PAUSE_MS);
			pauses++;
		}
	}
}

static void exceed_stores(void)
{
	u64 number;

	start_afresh();
	flush();
	flood_store(DD_MEMORY, &counters[N_MEMORY_PUTS]);
	flood_store(DD_SSD, &counters[N_SSD_PUTS]);
	/* A sample, from the evicted to the newest. */
	for (number = 1; number <= ticket; number += 1 + below(16))
		queue(DD_GET, number % DD_NR_STORES, number, 0);
	weigh_pools();
}

static void make_bad_call(void)
{
	unsigned int nr = 2 + below(8), size = nr * sizeof(*sent);
	u64 array = array_at(0), unspent = ticket;
	u64 stale = epoch ^ BIT_ULL(1 + below(63));

	random_requests(nr, &unspent);
	switch (below(7)) {
	case 0:
		refuse(N_BAD_COUNT, nr, array, below(4) ? at_least(DD_MAX_REQUESTS + 1) : 0, stale);
		break;
	case 1:
		refuse(N_ZERO_EPOCH, nr, array, nr, 0);
		break;
	case 2:
		refuse(N_STALE_EPOCH, nr, array, nr, stale);
		break;
	case 3:
		sent[0].op = DD_HELLO;
		sent[0].value = below(4) ? at_least(DD_VERSION + 1) : 0;
		refuse(N_BAD_VERSION, nr, array, nr, below(2) ? epoch : stale);
		break;
	case 4:
		refuse(N_ARRAY_OUTSIDE, nr, outside_ram(array), nr, stale);
		break;
	case 5:
		refuse(N_ARRAY_STRADDLING, nr, counters[N_RAM_END] - 1 - below(size - 1), nr, stale);
		break;
	default:
		refuse(N_ARRAY_WRAPPING, nr, U64_MAX - below(size - 1), nr, stale);
	}
}

/* Nothing is greater than the greatest ticket, and the count does not wrap. */
static void exhaust_tickets(void)
{
	enum dd_store store = below(DD_NR_STORES);

	queue(DD_SET_POOL, 0, 0, 0)->address = store;
	queue(DD_PUT, 0, U64_MAX - 1, 0);
	queue(DD_MIGRATE, 0, U64_MAX - 1, U64_MAX);
	queue(DD_PUT, 0, U64_MAX, 0);
	queue(DD_PUT, 0, 0, 0);
	queue(DD_MIGRATE, 0, U64_MAX, 0);
	queue(DD_DROP, 0, U64_MAX, 1);
	queue(DD_GET, 0, U64_MAX, 0);
	queue(DD_DROP, 0, U64_MAX - DD_MAX_RUN + 1, DD_MAX_RUN - 1);
	flush();
}

/* In the middle of a call, perhaps with reads of the SSD under way. */
static void leave_abruptly(void)
{
	unsigned int nr = DD_MAX_REQUESTS, at = below(nr - 1);
	long err;

	random_requests(nr, &ticket);
	sent[at].op = DD_BYE;
	err = call_plainly(nr);
	if (err)
		violation("DD_BYE gave %ld", err);
	check_unserved(at + 1, nr);
	refuse(N_AFTER_BYE, nr, array_at(0), nr, epoch);
}

static void make_random_calls(void)
{
	unsigned int made, nr;

	/* How many numbers the flood drew depends on the SSD's speed. */
	random_seed(~seed);
	for (made = 0; made < calls; made++) {
		if (made % CALLS_AN_EPOCH == 0) {
			if (made) {
				exhaust_tickets();
				leave_abruptly();
			}
			start_afresh();
			flush();
		}
		make_bad_call();
		nr = below(8) ? 1 + below(DD_MAX_REQUESTS) : DD_MAX_REQUESTS;
		random_requests(nr, &ticket);
		serve(nr, below(2) ? below(PAGE_SIZE) : 0);
	}
}

static void leave(void)
{
	sent[0] = (struct dd_request){ .op = DD_BYE };
	call_plainly(1);
	model_reset();
	call_exit();
}

static int __init malformed_init(void)
{
	enum counter counter;
	int err;

	BUILD_BUG_ON(NR_COUNTERS > BITS_PER_LONG);
	if (!kvm_para_available())
		return -ENODEV;
	err = call_init();
	if (err)
		return err;
	random_seed(seed);
	if (call_plainly(0) == -KVM_ENOSYS) {
		pr_err("the host offers no cache\n");
		err = -ENODEV;
	}
	err = err ?: find_ram_end();
	if (err) {
		leave();
		return err;
	}

	pry_on_others();
	exceed_pools();
	exceed_stores();
	make_random_calls();

	folder = debugfs_create_dir(KBUILD_MODNAME, NULL);
	for (counter = 0; counter < NR_COUNTERS; counter++)
		debugfs_create_u64(kinds[counter].name, 0400, folder, &counters[counter]);
	return 0;
}
module_init(malformed_init);

static void __exit malformed_exit(void)
{
	debugfs_remove(folder);
	leave();
}
module_exit(malformed_exit);

MODULE_DESCRIPTION("For tests: sends DoubleDecker's host malformed calls, and judges its answers");
MODULE_LICENSE("GPL");
