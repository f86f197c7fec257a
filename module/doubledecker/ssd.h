/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _DOUBLEDECKER_SSD_H
#define _DOUBLEDECKER_SSD_H

#include <linux/atomic.h>
#include <linux/sizes.h>

#include <asm/page.h>

struct block_device;
struct dd_io;
struct dd_pool;

/*
 * File systems, RAID and partition tables are known by this much of a device's
 * two ends.  Those stay blank, or a guest could forge one for the host to find.
 * The deepest is LUKS2's second header, at up to 4 MiB.
 */
#define DD_SSD_MARGIN	(5 * SZ_1M)

/* The most pages that wait to be written. */
#define DD_SSD_MAX_WRITES	(SZ_32M / PAGE_SIZE)

/**
 * struct dd_block - Where a page is on the device.
 * @checksum: Of the page.  It is keyed, and never leaves the host's memory.
 * @number: In pages from the device's start.  Zero is no block.
 */
struct dd_block {
	u64 checksum;
	u32 number;
};

struct dd_ssd_stats {
	atomic64_t reads;
	atomic64_t writes;
	atomic64_t errors;
	atomic64_t corrupt;
	atomic64_t timeouts;
};

extern struct dd_ssd_stats dd_ssd_stats;

/* ssd_io.c */
void dd_ssd_open(struct block_device *bdev, u32 nr_blocks);
bool dd_ssd_close(bool forever);
bool dd_ssd_congested(const struct dd_pool *pool);
int dd_ssd_write(struct dd_block *block, struct page *page, const struct dd_pool *pool);
struct dd_io *dd_ssd_read(struct dd_block *block);
void dd_ssd_submit(void);
unsigned long dd_ssd_deadline(void);
const void *dd_ssd_wait(struct dd_io *io, unsigned long deadline);
void dd_ssd_put(struct dd_io *io);
void dd_ssd_release(struct dd_block *block);

/* ssd.c */
int dd_ssd_init(void);
void dd_ssd_exit(void);

#endif /* _DOUBLEDECKER_SSD_H */
