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
#include <linux/sysfs.h>
#include <linux/unmapped.h>
#include <linux/wait_bit.h>

#include "lender.h"

/* Must not wake kswapd, which would swap.  reclaim_for_lending() makes room. */
#define GFP_LENT	(__GFP_MOVABLE | __GFP_NOMEMALLOC | __GFP_NOWARN)

/* Lets one notice cover a burst of reclaim. */
#define NOTICE_DELAY	msecs_to_jiffies(10)

#define NO_SLOT		U32_MAX

/* Our estimate of spare memory is rough, so leave this share of RAM out of it. */
#define ROOM_MARGIN_DIVISOR	32

static struct vfsmount *lent_mount;
static struct address_space *lent_mapping;

/* Covers these.  Whoever holds a lent page may read its store's entry without. */
static DEFINE_MUTEX(stores_mutex);
static struct puma_store *stores[PUMA_MAX_BORROWERS];
static pgoff_t hand;

static pgoff_t slot_index(struct puma_store *store, u32 slot)
{
	return ((pgoff_t)store->id << PUMA_SLOT_BITS) + slot;
}

static pgoff_t last_index(struct puma_store *store)
{
	return slot_index(store, PUMA_MAX_SLOTS - 1);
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
	atomic_long_dec(store->host_pages);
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

/* Would @room more pages take @count past @limit? */
static bool exceeds(atomic_long_t *count, unsigned long room, unsigned long *limit)
{
	return atomic_long_read(count) + room > READ_ONCE(*limit);
}

static bool over_limit(unsigned long room)
{
	return exceeds(&puma_stats[PUMA_LENT_PAGES], room, &puma_settings.lend_limit_pages);
}

static bool host_over_limit(struct puma_store *store, unsigned long room)
{
	return exceeds(store->host_pages, room, &puma_settings.borrower_limit_pages);
}

/*
 * Evict the next few pages from @first to @last, or return false if there are
 * none.  Each borrower fills its slots in rotation, so its oldest pages tend to
 * go first.
 */
static bool sweep(pgoff_t *from, pgoff_t first, pgoff_t last)
{
	struct folio_batch batch;
	pgoff_t index = *from;

	lockdep_assert_held(&stores_mutex);

	folio_batch_init(&batch);
	if (!filemap_get_folios(lent_mapping, &index, last, &batch)) {
		index = first;
		if (!filemap_get_folios(lent_mapping, &index, last, &batch))
			return false;
	}
	first = batch.folios[0]->index;
	last = batch.folios[folio_batch_count(&batch) - 1]->index;
	folio_batch_release(&batch);
	remove_pages(first, last);
	*from = last + 1;
	return true;
}

/* Evict @store's own pages until its host may have @room more. */
static void trim_store(struct puma_store *store, unsigned long room)
{
	while (host_over_limit(store, room) &&
	       sweep(&store->hand, slot_index(store, 0), last_index(store)))
		cond_resched();
}

/* Evict one borrower's pages after another's, until we may lend @room more. */
static void trim(unsigned long room)
{
	while (over_limit(room) && sweep(&hand, 0, ULONG_MAX))
		cond_resched();
}

void puma_stores_enforce_limits(void)
{
	unsigned int id;

	guard(mutex)(&stores_mutex);

	for (id = 0; id < PUMA_MAX_BORROWERS; id++)
		if (stores[id])
			trim_store(stores[id], 0);
	trim(0);
}

static bool within_limits(struct puma_store *store)
{
	return !over_limit(1) && !host_over_limit(store, 1);
}

static bool make_room(struct puma_store *store)
{
	if (puma_lend_state() != PUMA_LENDING)
		return false;

	/* This borrower's gets must not wait behind somebody else's long trim. */
	if (!within_limits(store) && mutex_trylock(&stores_mutex)) {
		trim_store(store, 1);
		/* A borrower that is at its own limit must not evict the others. */
		if (!host_over_limit(store, 1))
			trim(1);
		mutex_unlock(&stores_mutex);
	}
	return within_limits(store) && reclaim_for_lending();
}

/* Memory that is free, or holds cache of our own that lending may displace. */
static long spare_pages(void)
{
	long cache = global_node_page_state(NR_INACTIVE_FILE) +
		     global_node_page_state(NR_ACTIVE_FILE);
	long kept = cache * READ_ONCE(puma_settings.lender.min_active_percent) / 100;

	return si_mem_available() - atomic_long_read(&puma_stats[PUMA_LENT_PAGES]) -
	       global_node_page_state_pages(NR_SLAB_RECLAIMABLE_B) -
	       max_t(long, kept, global_node_page_state(NR_FILE_MAPPED)) -
	       totalram_pages() / ROOM_MARGIN_DIVISOR;
}

/* About how many more pages @store can take before a lent page must go. */
u32 puma_store_room(struct puma_store *store)
{
	long in_all = READ_ONCE(puma_settings.lend_limit_pages) -
		      atomic_long_read(&puma_stats[PUMA_LENT_PAGES]);
	long for_host = READ_ONCE(puma_settings.borrower_limit_pages) -
			atomic_long_read(store->host_pages);
	/* Trimming leaves a little under a limit, which is no room to speak of. */
	long allowed = min(in_all, for_host) - PAGEVEC_SIZE;

	if (!reclaim_allows_lending() || unmapped_control_active())
		return 0;
	return clamp_t(long, min(allowed, spare_pages()), 0, store->nr_slots);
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
		atomic_long_inc(store->host_pages);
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
	if (make_room(store) && add_page(store, slot, data)) {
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

/* Returns false if @slot was empty. */
bool puma_store_drop(struct puma_store *store, u32 slot)
{
	struct folio *folio = puma_store_get(store, slot);

	if (folio) {
		folio_put(folio);
		WRITE_ONCE(store->discarding, slot);
		remove_pages(slot_index(store, slot), slot_index(store, slot));
		WRITE_ONCE(store->discarding, NO_SLOT);
	}
	clear_bit(slot, store->lost);
	return folio;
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

static int free_id(void)
{
	int id;

	lockdep_assert_held(&stores_mutex);

	for (id = 0; id < PUMA_MAX_BORROWERS; id++)
		if (!stores[id])
			return id;
	return -EUSERS;
}

/* The slots to offer a new borrower: none if there are too many already. */
u32 puma_stores_offer(void)
{
	guard(mutex)(&stores_mutex);

	return free_id() < 0 ? 0 : min_t(unsigned long, totalram_pages(), PUMA_MAX_SLOTS);
}

/* The count that stores of @address's host share, or else one that none uses. */
static atomic_long_t *find_host_pages(const struct sockaddr_storage *address)
{
	static atomic_long_t counts[PUMA_MAX_BORROWERS];
	unsigned long used = 0;
	unsigned int id;

	lockdep_assert_held(&stores_mutex);

	for (id = 0; id < PUMA_MAX_BORROWERS; id++) {
		if (!stores[id])
			continue;
		if (puma_address_same_host(&stores[id]->address, address))
			return stores[id]->host_pages;
		used |= BIT(stores[id]->host_pages - counts);
	}
	return &counts[ffz(used)];
}

/* @store is zeroed.  @notify is to call puma_store_take_lost() until it is dry. */
int puma_store_open(struct puma_store *store, const struct sockaddr_storage *address,
		    u32 nr_slots, work_func_t notify)
{
	int id;

	guard(mutex)(&stores_mutex);

	id = free_id();
	if (id < 0 || !nr_slots)
		return -EUSERS;
	store->lost = puma_bitmap_alloc(nr_slots);
	if (!store->lost)
		return -ENOMEM;

	store->id = id;
	store->address = *address;
	store->nr_slots = nr_slots;
	store->host_pages = find_host_pages(address);
	store->hand = slot_index(store, 0);
	store->discarding = NO_SLOT;
	INIT_DELAYED_WORK(&store->notify, notify);
	stores[id] = store;
	return 0;
}

void puma_store_close(struct puma_store *store)
{
	/* Nobody is left to be told of these pages. */
	WRITE_ONCE(store->closing, true);
	remove_pages(slot_index(store, 0), last_index(store));

	/* Reclaim calls ->free_folio() after truncation can see the folio gone. */
	wait_var_event(stores, !atomic_long_read_acquire(&store->nr_pages));
	cancel_delayed_work_sync(&store->notify);
	kvfree(store->lost);

	guard(mutex)(&stores_mutex);

	stores[store->id] = NULL;
}

/* A line for each borrower: its address, and the pages that we hold for it. */
ssize_t puma_stores_show(char *page)
{
	unsigned int id;
	int length = 0;

	guard(mutex)(&stores_mutex);

	for (id = 0; id < PUMA_MAX_BORROWERS; id++)
		if (stores[id])
			length += sysfs_emit_at(page, length, "%pISpc %ld\n",
						&stores[id]->address,
						atomic_long_read(&stores[id]->nr_pages));
	return length;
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
	puma_settings.lender.mapping = lent_mapping;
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
