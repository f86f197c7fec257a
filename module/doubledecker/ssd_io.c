// SPDX-License-Identifier: GPL-2.0
/*
 * The SSD store's blocks, and the I/O to them.
 *
 * A vCPU never waits for a write, and for a read only until a deadline.  So it
 * does not submit either: a device that has hung would keep it waiting for a tag.
 *
 * A block is not reused before its I/O has ended.  The device holds other VMs'
 * old pages, so one is believed only if its write succeeded and its checksum
 * matches.
 */

#include <linux/blkdev.h>
#include <linux/hash.h>
#include <linux/idr.h>
#include <linux/moduleparam.h>
#include <linux/random.h>
#include <linux/siphash.h>
#include <linux/workqueue.h>

#include "host.h"

#define FIRST_BLOCK	(DD_SSD_MARGIN / PAGE_SIZE)
#define POOL_BITS	10
#define FAILED		xa_mk_value(0)

static unsigned short ssd_timeout_ms = 1000;
module_param(ssd_timeout_ms, ushort, 0644);
MODULE_PARM_DESC(ssd_timeout_ms, "A read of the SSD that takes longer is a miss");

/**
 * struct dd_io - One page on its way to or from the device.
 * @bio: The request.
 * @vec: Its one segment.
 * @page: The data.
 * @block: Its place.
 * @ended: Completed under the lock.
 * @refs: The bio's, and a reader's.
 * @vm: For a write, its index in vm_writes.
 * @pool: And in pool_writes.
 * @writing: Then @page is good from the start.
 * @orphan: Nothing else has the block, which is to be freed at the end.
 * @overdue: A reader has given up on it.
 */
struct dd_io {
	struct bio bio;
	struct bio_vec vec;
	struct page *page;
	struct dd_block block;
	struct completion ended;
	refcount_t refs;
	u16 vm;
	u16 pool;
	bool writing;
	bool orphan;
	bool overdue;
};

struct queue {
	struct bio_list bios;
	struct work_struct work;
};

static void submit_queue(struct work_struct *work);

struct dd_ssd_stats dd_ssd_stats;

/* These do not change while a block is taken. */
static struct block_device *device;
static u32 last_block;

/* A reader may still be checking a page when its device has gone. */
static siphash_key_t key;
static bool has_key;

static DEFINE_IDA(blocks);
static u32 next_block;		/* only a hint, which keeps writes sequential */
static DECLARE_WAIT_QUEUE_HEAD(all_released);

/* By block: its write in progress, or FAILED.  Its lock protects all below. */
static DEFINE_XARRAY_FLAGS(writes, XA_FLAGS_LOCK_IRQ);
static bool is_open;
static unsigned long nr_taken;
static unsigned int nr_writes, nr_overdue;
static u16 vm_writes[DD_MAX_VMS], pool_writes[1 << POOL_BITS];
static struct queue read_queue = { .work = __WORK_INITIALIZER(read_queue.work, submit_queue) };
static struct queue write_queue = { .work = __WORK_INITIALIZER(write_queue.work, submit_queue) };

void dd_ssd_open(struct block_device *bdev, u32 nr_blocks)
{
	device = bdev;
	last_block = nr_blocks - 1;
	WRITE_ONCE(next_block, FIRST_BLOCK);
	if (!has_key)
		get_random_bytes(&key, sizeof(key));
	has_key = true;

	guard(spinlock_irq)(&writes.xa_lock);
	is_open = true;
}

/*
 * Wait for every block to be released, and for its I/O to end.  Returns false if
 * that takes ten times as long as a read may; then call it again.
 */
bool dd_ssd_close(bool forever)
{
	long patience = forever ? MAX_SCHEDULE_TIMEOUT :
				  10 * msecs_to_jiffies(READ_ONCE(ssd_timeout_ms));

	scoped_guard(spinlock_irq, &writes.xa_lock) {
		is_open = false;
		if (!wait_event_lock_irq_timeout(all_released, !nr_taken, writes.xa_lock, patience))
			return false;
	}
	flush_work(&read_queue.work);
	flush_work(&write_queue.work);
	/* The last end_io() may have been preempted, and the module is free to go. */
	synchronize_rcu_tasks();
	return true;
}

static void free_block(u32 number)
{
	lockdep_assert_held(&writes.xa_lock);
	if (number) {
		__xa_erase(&writes, number);
		ida_free(&blocks, number);
	}
	if (!--nr_taken)
		wake_up(&all_released);
}

/* Returns 0 if there is none to be had. */
static u32 take_block(void)
{
	int number;

	scoped_guard(spinlock_irq, &writes.xa_lock) {
		if (!is_open)
			return 0;
		nr_taken++;
	}
	number = ida_alloc_range(&blocks, READ_ONCE(next_block), last_block, DD_GFP);
	if (number == -ENOSPC)
		number = ida_alloc_range(&blocks, FIRST_BLOCK, last_block, DD_GFP);
	if (number > 0) {
		WRITE_ONCE(next_block, number == last_block ? FIRST_BLOCK : number + 1);
		return number;
	}

	guard(spinlock_irq)(&writes.xa_lock);
	free_block(0);
	return 0;
}

/* Give up a block, if there is one. */
void dd_ssd_release(struct dd_block *block)
{
	struct dd_io *write;

	if (!block->number)
		return;
	guard(spinlock_irq)(&writes.xa_lock);
	write = xa_load(&writes, block->number);
	if (write && write != FAILED)
		write->orphan = true;
	else
		free_block(block->number);
	block->number = 0;
}

void dd_ssd_put(struct dd_io *io)
{
	if (refcount_dec_and_test(&io->refs)) {
		put_page(io->page);
		kfree(io);
	}
}

static void count_write(struct dd_io *io, int change)
{
	if (!io->writing)
		return;
	nr_writes += change;
	vm_writes[io->vm] += change;
	pool_writes[io->pool] += change;
}

static void end_io(struct bio *bio)
{
	struct dd_io *io = container_of(bio, struct dd_io, bio);

	if (bio->bi_status)
		atomic64_inc(&dd_ssd_stats.errors);
	else
		atomic64_inc(io->writing ? &dd_ssd_stats.writes : &dd_ssd_stats.reads);
	bio_uninit(bio);

	scoped_guard(spinlock_irqsave, &writes.xa_lock) {
		count_write(io, -1);
		nr_overdue -= io->overdue;
		if (io->orphan)
			free_block(io->block.number);
		else	/* This replaces an entry, and so needs no memory. */
			__xa_store(&writes, io->block.number, bio->bi_status ? FAILED : NULL,
				   GFP_NOWAIT);
		complete(&io->ended);
	}
	dd_ssd_put(io);
}

static struct dd_io *alloc_io(const struct dd_block *block, struct page *page)
{
	struct dd_io *io = kzalloc(sizeof(*io), DD_GFP);

	if (!io)
		return NULL;
	get_page(page);
	io->page = page;
	io->block = *block;
	init_completion(&io->ended);
	refcount_set(&io->refs, 1);
	return io;
}

static void queue_io(struct dd_io *io)
{
	struct bio *bio = &io->bio;

	bio_init(bio, NULL, &io->vec, 1, io->writing ? REQ_OP_WRITE : REQ_OP_READ);
	__bio_add_page(bio, io->page, PAGE_SIZE, 0);
	bio->bi_iter.bi_sector = (sector_t)io->block.number << PAGE_SECTORS_SHIFT;
	bio->bi_end_io = end_io;

	guard(spinlock_irq)(&writes.xa_lock);
	count_write(io, 1);
	bio_list_add(io->writing ? &write_queue.bios : &read_queue.bios, bio);
}

static void submit_queue(struct work_struct *work)
{
	struct queue *queue = container_of(work, struct queue, work);
	struct bio_list bios = BIO_EMPTY_LIST;
	struct blk_plug plug;
	struct bio *bio;

	scoped_guard(spinlock_irq, &writes.xa_lock)
		bio_list_merge_init(&bios, &queue->bios);
	blk_start_plug(&plug);
	while ((bio = bio_list_pop(&bios))) {
		/* Only now, so that no VM's I/O limits apply to what all wait for. */
		bio_set_dev(bio, device);
		submit_bio(bio);
		cond_resched();
	}
	blk_finish_plug(&plug);
}

/* Start what dd_ssd_write() and dd_ssd_read() have queued, so that it can merge. */
void dd_ssd_submit(void)
{
	guard(spinlock_irq)(&writes.xa_lock);
	/* The reader is about to sleep, and leave its CPU free. */
	if (!bio_list_empty(&read_queue.bios))
		queue_work(system_highpri_wq, &read_queue.work);
	if (!bio_list_empty(&write_queue.bios))
		queue_work(system_unbound_wq, &write_queue.work);
}

static u64 checksum_of(struct page *page)
{
	return siphash(page_address(page), PAGE_SIZE, &key);
}

static u16 hash_pool(const struct dd_pool *pool)
{
	return hash_32(pool->vm->slot * DD_MAX_POOLS + pool->slot, POOL_BITS);
}

/*
 * Should a put be refused?  A pool may have as many writes waiting as there is room
 * for still, and a VM twice that, so a streamer always leaves room for the others.
 */
bool dd_ssd_congested(const struct dd_pool *pool)
{
	int room;

	guard(spinlock_irq)(&writes.xa_lock);
	room = DD_SSD_MAX_WRITES - (int)nr_writes;
	return pool_writes[hash_pool(pool)] >= room || vm_writes[pool->vm->slot] >= 2 * room;
}

/* Fill in @block, and queue a write to it.  @page must never change again. */
int dd_ssd_write(struct dd_block *block, struct page *page, const struct dd_pool *pool)
{
	struct dd_io *io;

	block->number = take_block();
	if (!block->number)
		return -ENOSPC;
	block->checksum = checksum_of(page);

	io = alloc_io(block, page);
	if (!io)
		goto release;
	io->writing = true;
	io->vm = pool->vm->slot;
	io->pool = hash_pool(pool);
	if (!xa_insert_irq(&writes, block->number, io, DD_GFP)) {
		queue_io(io);
		return 0;
	}
	dd_ssd_put(io);
release:
	dd_ssd_release(block);
	return -ENOMEM;
}

/**
 * dd_ssd_read - Queue the last read of a block.
 * @block: To be released afterwards, whatever this returns.
 *
 * Return: What to give to dd_ssd_wait() and then dd_ssd_put(); NULL is a miss.
 */
struct dd_io *dd_ssd_read(struct dd_block *block)
{
	struct page *page;
	struct dd_io *io;

	scoped_guard(spinlock_irq, &writes.xa_lock) {
		io = xa_load(&writes, block->number);
		if (io && io != FAILED) {
			refcount_inc(&io->refs);
			return io;
		}
		/* A device that has stalled one reader is not to stall them all. */
		if (io || nr_overdue)
			return NULL;
	}

	page = alloc_page(DD_GFP);
	if (!page)
		return NULL;
	io = alloc_io(block, page);
	put_page(page);
	if (!io)
		return NULL;
	io->orphan = true;
	block->number = 0;
	refcount_inc(&io->refs);
	queue_io(io);
	return io;
}

unsigned long dd_ssd_deadline(void)
{
	return jiffies + msecs_to_jiffies(READ_ONCE(ssd_timeout_ms));
}

/* Return the data, or NULL. */
const void *dd_ssd_wait(struct dd_io *io, unsigned long deadline)
{
	long left = max_t(long, deadline - jiffies, 0);

	if (io->writing)
		return page_address(io->page);

	if (wait_for_completion_killable_timeout(&io->ended, left) <= 0) {
		guard(spinlock_irq)(&writes.xa_lock);
		if (!completion_done(&io->ended)) {
			io->overdue = true;
			nr_overdue++;
			atomic64_inc(&dd_ssd_stats.timeouts);
			return NULL;
		}
	}
	if (io->bio.bi_status)
		return NULL;
	if (checksum_of(io->page) == io->block.checksum)
		return page_address(io->page);
	atomic64_inc(&dd_ssd_stats.corrupt);
	return NULL;
}
