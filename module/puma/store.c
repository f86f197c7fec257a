// SPDX-License-Identifier: GPL-2.0
/*
 * The pages that we hold for borrowers.
 *
 * They are the page cache of one private inode, indexed by borrower and slot.
 * Being clean, unmapped and never marked accessed, they stay on the inactive
 * list, from which ordinary reclaim frees them without asking us.  We only hear
 * of it afterwards, and pass the news on.
 */

#include <linux/cleanup.h>
#include <linux/fs.h>
#include <linux/highmem.h>
#include <linux/mount.h>
#include <linux/pagemap.h>
#include <linux/pagevec.h>
#include <linux/pseudo_fs.h>
#include <linux/swap.h>
#include <linux/wait_bit.h>

#include "lender.h"
#include "wire.h"

/* Must not wake kswapd, which would swap.  reclaim_for_lending() makes room. */
#define GFP_LENT	(__GFP_MOVABLE | __GFP_NOMEMALLOC | __GFP_NOWARN)

/* Lets one notice cover a burst of reclaim. */
#define NOTICE_DELAY	msecs_to_jiffies(10)

#define NO_SLOT		U32_MAX

static struct vfsmount *lent_mount;
static struct address_space *lent_mapping;

/* An entry is valid while its store has pages. */
static struct puma_store *stores[PUMA_MAX_BORROWERS];

static DEFINE_MUTEX(hand_mutex);	/* covers hand */
static pgoff_t hand;

static pgoff_t slot_index(struct puma_store *store, u32 slot)
{
	return ((pgoff_t)store->id << PUMA_SLOT_BITS) + slot;
}

static void remove_pages(pgoff_t first, pgoff_t last)
{
	truncate_inode_pages_range(lent_mapping, (loff_t)first << PAGE_SHIFT,
				   ((loff_t)(last + 1) << PAGE_SHIFT) - 1);
}

static void report_lost(struct puma_store *store, u32 slot)
{
	set_bit(slot, store->lost);
	queue_delayed_work(system_unbound_wq, &store->notify, NOTICE_DELAY);
}

static void uncount_page(struct puma_store *store)
{
	puma_count(PUMA_LENT_PAGES, -1);
	reclaim_count_lent(-1);
	/* The store may be freed as soon as this reaches zero. */
	if (atomic_long_dec_and_test(&store->nr_pages))
		wake_up_var(stores);
}

/* The folio has left the mapping, by whatever route, and still has its index. */
static void lent_free_folio(struct folio *folio)
{
	struct puma_store *store = stores[folio->index >> PUMA_SLOT_BITS];
	u32 slot = folio->index % PUMA_MAX_SLOTS;

	if (slot != READ_ONCE(store->discarding) && !READ_ONCE(store->closing)) {
		puma_count(PUMA_LEND_EVICTED, 1);
		report_lost(store, slot);
	}
	uncount_page(store);
}

static const struct address_space_operations lent_aops = {
	.dirty_folio = noop_dirty_folio,
	.free_folio = lent_free_folio,
	.migrate_folio = filemap_migrate_folio,
};

static bool over_limit(unsigned long room)
{
	unsigned long lent = atomic_long_read(&puma_stats[PUMA_LENT_PAGES]);

	return lent + room > READ_ONCE(puma_settings.lend_limit_pages);
}

/*
 * Evict until @room more pages fit under the limit.  The hand sweeps one
 * borrower's slots after another's.  Each borrower fills its own in rotation,
 * so its oldest pages tend to go first.
 */
static void trim(unsigned long room)
{
	struct folio_batch batch;

	lockdep_assert_held(&hand_mutex);

	folio_batch_init(&batch);
	while (over_limit(room)) {
		pgoff_t first = hand, last;

		if (!filemap_get_folios(lent_mapping, &hand, ULONG_MAX, &batch)) {
			hand = 0;
			if (!first)
				break;
			continue;
		}
		last = batch.folios[folio_batch_count(&batch) - 1]->index;
		folio_batch_release(&batch);
		remove_pages(first, last);
		hand = last + 1;
	}
}

void puma_stores_enforce_limit(void)
{
	guard(mutex)(&hand_mutex);

	trim(0);
}

static bool make_room(void)
{
	/* This borrower's gets must not wait behind somebody else's long trim. */
	if (over_limit(1) && mutex_trylock(&hand_mutex)) {
		trim(1);
		mutex_unlock(&hand_mutex);
	}
	return !over_limit(1) && reclaim_for_lending();
}

static bool add_page(struct puma_store *store, u32 slot, const void *data)
{
	struct folio *folio = filemap_alloc_folio(GFP_LENT, 0);
	int err;

	if (!folio)
		return false;
	memcpy_to_folio(folio, 0, data, PAGE_SIZE);
	folio_mark_uptodate(folio);

	err = filemap_add_folio(lent_mapping, folio, slot_index(store, slot),
				GFP_LENT);
	if (!err) {
		/* It cannot be removed, and uncounted, while it is locked. */
		atomic_long_inc(&store->nr_pages);
		puma_count(PUMA_LENT_PAGES, 1);
		reclaim_count_lent(1);
		folio_unlock(folio);
	}
	folio_put(folio);
	return !err;
}

/* Replace the page in @slot.  If the new one is refused, the slot is empty. */
void puma_store_put(struct puma_store *store, u32 slot, const void *data)
{
	puma_store_drop(store, slot);
	if (make_room() && add_page(store, slot, data)) {
		puma_count(PUMA_LEND_ACCEPTED, 1);
	} else {
		puma_count(PUMA_LEND_REFUSED, 1);
		report_lost(store, slot);
	}
}

/* Returns the page with a reference, or NULL.  Its contents never change. */
struct folio *puma_store_get(struct puma_store *store, u32 slot)
{
	struct folio *folio = filemap_get_folio(lent_mapping, slot_index(store, slot));

	return IS_ERR(folio) ? NULL : folio;
}

void puma_store_drop(struct puma_store *store, u32 slot)
{
	struct folio *folio = puma_store_get(store, slot);

	if (folio) {
		folio_put(folio);
		WRITE_ONCE(store->discarding, slot);
		remove_pages(slot_index(store, slot), slot_index(store, slot));
		WRITE_ONCE(store->discarding, NO_SLOT);
	}
	clear_bit(slot, store->lost);
}

unsigned int puma_store_take_lost(struct puma_store *store, u32 *slots,
				  unsigned int max)
{
	unsigned int slot, start = store->lost_cursor, nr = 0;

	for_each_set_bit_wrap(slot, store->lost, store->nr_slots, start) {
		store->lost_cursor = slot;
		if (test_and_clear_bit(slot, store->lost))
			slots[nr++] = slot;
		if (nr == max)
			break;
	}
	return nr;
}

/* @store is zeroed.  @notify is to call puma_store_take_lost() until it is dry. */
int puma_store_open(struct puma_store *store, unsigned int id,
		    work_func_t notify)
{
	store->id = id;
	store->nr_slots = min_t(unsigned long, totalram_pages(), PUMA_MAX_SLOTS);
	store->discarding = NO_SLOT;
	INIT_DELAYED_WORK(&store->notify, notify);

	store->lost = puma_bitmap_alloc(store->nr_slots);
	if (!store->lost)
		return -ENOMEM;
	stores[id] = store;
	return 0;
}

void puma_store_close(struct puma_store *store)
{
	/* Nobody is left to be told of these pages. */
	WRITE_ONCE(store->closing, true);
	remove_pages(slot_index(store, 0), slot_index(store, PUMA_MAX_SLOTS - 1));

	/* Reclaim calls ->free_folio() after truncation can see the folio gone. */
	wait_var_event(stores, !atomic_long_read_acquire(&store->nr_pages));
	cancel_delayed_work_sync(&store->notify);
	kvfree(store->lost);
}

static int lent_init_fs_context(struct fs_context *context)
{
	return init_pseudo(context, PUMA_MAGIC) ? 0 : -ENOMEM;
}

/* No owner: the one mount is ours, and would keep the module loaded. */
static struct file_system_type lent_fs_type = {
	.name = "puma",
	.init_fs_context = lent_init_fs_context,
	.kill_sb = kill_anon_super,
};

int puma_stores_init(void)
{
	struct inode *inode;

	lent_mount = kern_mount(&lent_fs_type);
	if (IS_ERR(lent_mount))
		return PTR_ERR(lent_mount);

	inode = new_inode(lent_mount->mnt_sb);
	if (!inode) {
		kern_unmount(lent_mount);
		return -ENOMEM;
	}
	inode->i_ino = get_next_ino();
	inode->i_mode = S_IFREG;
	lent_mapping = inode->i_mapping;
	lent_mapping->a_ops = &lent_aops;
	mapping_set_lent(lent_mapping);
	return 0;
}

#if defined(CONFIG_PREEMPTION) && !defined(CONFIG_TASKS_RCU)
#error "A preemptible kernel needs CONFIG_TASKS_RCU for PUMA to unload safely"
#endif

/* Every store has been closed. */
void puma_stores_exit(void)
{
	iput(lent_mapping->host);
	kern_unmount(lent_mount);
	/* A task may not yet have returned from the last lent_free_folio(). */
	synchronize_rcu_tasks();
}
