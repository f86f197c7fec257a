// SPDX-License-Identifier: GPL-2.0
/*
 * A cleancache backend for tests, which does the worst that a backend may.
 *
 * It never deletes a page and always claims to have it.  A real backend hides a
 * missed invalidation whenever it has lost the page; here it is a wrong byte.
 * On request it also delays, reorders, drops and corrupts its answers.
 */

#include <linux/cleancache.h>
#include <linux/debugfs.h>
#include <linux/highmem.h>
#include <linux/module.h>
#include <linux/prandom.h>
#include <linux/sizes.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

#include "hostile.h"

static unsigned int size_mib = 64;
module_param(size_mib, uint, 0444);
MODULE_PARM_DESC(size_mib, "Room for pages; puts are refused once it is full");

static unsigned int seed = 1;
module_param(seed, uint, 0444);
MODULE_PARM_DESC(seed, "For the random choices");

static bool small_folios;
module_param(small_folios, bool, 0444);
MODULE_PARM_DESC(small_folios, "Be a backend that knows nothing of large folios");

struct odds {
	u32 percent;
	u32 seen, chosen;	/* in the current hundred; under the lock */
};

/* A file each in debugfs. */
static struct {
	u32 delay_ms;		/* each answer waits up to this */
	u32 reorder;		/* answers need not keep their order */
	struct odds drop;	/* of answers, which become misses */
	struct odds corrupt;	/* of the other answers, which get one wrong bit */
	struct odds refuse;	/* of puts */
	u32 exclusive;		/* a hit gives up its ticket */
	u32 hold;		/* answer nothing */
	atomic_t lose_index;	/* this page of every file misses */
} settings = { .lose_index = ATOMIC_INIT(-1) };

static struct {
	atomic_t stored, pending, answered, dropped, corrupted, reordered, large_fetches;
} stats;

/* Ticket n is page n - 1 of the store. */
static void *store;
static unsigned int capacity;

static DEFINE_SPINLOCK(lock);	/* covers the two below */
static struct rnd_state dice;
static LIST_HEAD(pending);	/* each fetch has its due time in ->private */

static struct workqueue_struct *answer_wq;
static struct dentry *debugfs_dir;
static bool unloading;

static u32 roll(u32 sides)
{
	guard(spinlock)(&lock);

	return sides ? prandom_u32_state(&dice) % sides : 0;
}

/*
 * Choose exactly @odds->percent of every hundred calls, at random places.  With
 * independent rolls, a short test would now and then meet no misdeed at all.
 */
static bool chance(struct odds *odds)
{
	u32 left;

	guard(spinlock)(&lock);

	if (odds->seen == 100) {
		odds->seen = 0;
		odds->chosen = 0;
	}
	left = 100 - odds->seen++;
	if (odds->chosen + prandom_u32_state(&dice) % left >= READ_ONCE(odds->percent))
		return false;
	odds->chosen++;
	return true;
}

static u64 hostile_put_page(struct page *page)
{
	u64 slot;

	if (chance(&settings.refuse))
		return 0;
	slot = atomic_fetch_add_unless(&stats.stored, 1, capacity);
	if (slot == capacity)
		return 0;
	memcpy_from_page(store + slot * PAGE_SIZE, page, 0, PAGE_SIZE);
	return slot + 1;
}

static u64 hostile_put(struct folio *folio)
{
	WARN_ON_ONCE(folio_test_large(folio));
	return hostile_put_page(folio_page(folio, 0));
}

static enum cleancache_result fill(struct cleancache_fetch *fetch)
{
	long index = fetch->folio->index + folio_page_idx(fetch->folio, fetch->page);
	u64 slot = fetch->ticket.id - 1;
	u8 *data;

	if (WARN_ONCE(slot >= atomic_read(&stats.stored), "a ticket that was never issued"))
		return CLEANCACHE_MISS;

	/* A miss may leave anything in the page, and nobody may see it. */
	if (index == atomic_read(&settings.lose_index) || chance(&settings.drop)) {
		memset_page(fetch->page, 0, 0xdd, PAGE_SIZE);
		atomic_inc(&stats.dropped);
		return CLEANCACHE_MISS;
	}

	data = kmap_local_page(fetch->page);
	copy_page(data, store + slot * PAGE_SIZE);
	if (chance(&settings.corrupt)) {
		data[roll(PAGE_SIZE)] ^= BIT(roll(BITS_PER_BYTE));
		atomic_inc(&stats.corrupted);
	}
	kunmap_local(data);
	return READ_ONCE(settings.exclusive) ? CLEANCACHE_HIT_EXCLUSIVE : CLEANCACHE_HIT;
}

/* Take the next fetch that is to be answered now, if any. */
static struct cleancache_fetch *take_due(void)
{
	bool hurry = READ_ONCE(unloading), reorder = READ_ONCE(settings.reorder);
	struct cleancache_fetch *fetch;

	if (READ_ONCE(settings.hold) && !hurry)
		return NULL;

	guard(spinlock)(&lock);

	list_for_each_entry(fetch, &pending, list) {
		bool last = list_is_last(&fetch->list, &pending);

		if (reorder && !last && prandom_u32_state(&dice) % 2)
			continue;
		if (hurry || time_after_eq(jiffies, fetch->private)) {
			if (!list_is_first(&fetch->list, &pending))
				atomic_inc(&stats.reordered);
			list_del(&fetch->list);
			return fetch;
		}
		if (!reorder)
			break;
	}
	return NULL;
}

static void answer(struct work_struct *work)
{
	struct cleancache_fetch *fetch;

	while ((fetch = take_due())) {
		enum cleancache_result result = fill(fetch);

		atomic_inc(&stats.answered);
		atomic_dec(&stats.pending);
		cleancache_end_fetch(fetch, result);
		cond_resched();
	}

	/* Polling, so that a changed setting needs no wake-up. */
	if (atomic_read(&stats.pending))
		queue_delayed_work(answer_wq, to_delayed_work(work), 1);
}

static DECLARE_DELAYED_WORK(answer_work, answer);

static void hostile_get(struct list_head *fetches)
{
	u32 longest = msecs_to_jiffies(READ_ONCE(settings.delay_ms));
	struct cleancache_fetch *fetch;

	list_for_each_entry(fetch, fetches, list) {
		fetch->private = jiffies + roll(longest + 1);
		atomic_inc(&stats.pending);
		if (folio_test_large(fetch->folio)) {
			WARN_ON_ONCE(small_folios);
			atomic_inc(&stats.large_fetches);
		}
	}

	scoped_guard(spinlock, &lock)
		list_splice_tail_init(fetches, &pending);
	mod_delayed_work(answer_wq, &answer_work, 0);
}

static void hostile_flush(void)
{
}

static bool hostile_holds(u64 ticket)
{
	return true;
}

static void hostile_drop(u64 ticket)
{
}

static struct cleancache_backend backend = {
	.name = "hostile",
	.flush = hostile_flush,
	.get = hostile_get,
	.holds = hostile_holds,
	.drop = hostile_drop,
};

static void __init create_files(void)
{
	struct dentry *dir = debugfs_create_dir("hostile", NULL);

	debugfs_dir = dir;
	debugfs_create_u32("delay_ms", 0600, dir, &settings.delay_ms);
	debugfs_create_u32("reorder", 0600, dir, &settings.reorder);
	debugfs_create_u32("drop_percent", 0600, dir, &settings.drop.percent);
	debugfs_create_u32("corrupt_percent", 0600, dir, &settings.corrupt.percent);
	debugfs_create_u32("refuse_percent", 0600, dir, &settings.refuse.percent);
	debugfs_create_u32("exclusive", 0600, dir, &settings.exclusive);
	debugfs_create_u32("hold", 0600, dir, &settings.hold);
	debugfs_create_atomic_t("lose_index", 0600, dir, &settings.lose_index);
	debugfs_create_file("grant_layout", 0200, dir, NULL, &hostile_layout_fops);

	dir = debugfs_create_dir("stats", dir);
	debugfs_create_atomic_t("stored", 0400, dir, &stats.stored);
	debugfs_create_atomic_t("pending", 0400, dir, &stats.pending);
	debugfs_create_atomic_t("answered", 0400, dir, &stats.answered);
	debugfs_create_atomic_t("dropped", 0400, dir, &stats.dropped);
	debugfs_create_atomic_t("corrupted", 0400, dir, &stats.corrupted);
	debugfs_create_atomic_t("reordered", 0400, dir, &stats.reordered);
	debugfs_create_atomic_t("large_fetches", 0400, dir, &stats.large_fetches);
}

static int __init hostile_init(void)
{
	u64 pages = (u64)size_mib * (SZ_1M / PAGE_SIZE);
	int err = -ENOMEM;

	if (!pages || pages > totalram_pages() / 4 * 3) {
		pr_err("hostile: size_mib must be from 1 to three quarters of memory\n");
		return -EINVAL;
	}
	capacity = pages;
	prandom_seed_state(&dice, seed);
	if (small_folios)
		backend.put = hostile_put;
	else
		backend.put_page = hostile_put_page;

	store = __vmalloc(pages * PAGE_SIZE, GFP_KERNEL | __GFP_RETRY_MAYFAIL | __GFP_NOWARN);
	if (!store)
		return err;
	/* An answer unlocks a folio, which reclaim may be waiting for. */
	answer_wq = alloc_ordered_workqueue("hostile", WQ_MEM_RECLAIM);
	if (!answer_wq)
		goto free_store;
	err = cleancache_register_backend(&backend);
	if (err)
		goto destroy_wq;

	create_files();
	return 0;

destroy_wq:
	destroy_workqueue(answer_wq);
free_store:
	vfree(store);
	return err;
}
module_init(hostile_init);

static void __exit hostile_exit(void)
{
	debugfs_remove(debugfs_dir);
	WRITE_ONCE(unloading, true);
	cleancache_unregister_backend(&backend);
	cancel_delayed_work_sync(&answer_work);
	destroy_workqueue(answer_wq);
	vfree(store);
}
module_exit(hostile_exit);

MODULE_DESCRIPTION("A cleancache backend that never deletes, for tests");
MODULE_LICENSE("GPL");
