// SPDX-License-Identifier: GPL-2.0
/*
 * The SSD store's device: choosing it, sizing it, and letting it go.
 *
 * The module's parameter lock protects all that is here.
 */

#define pr_fmt(fmt) "doubledecker: " fmt

#include <linux/blkdev.h>
#include <linux/cleanup.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "host.h"

#define NONE		"none"
#define FORCE		"force:"
#define MIN_BYTES	SZ_16M

/*
 * A put takes its block before it evicts, and a page that has left the store
 * keeps its block until its I/O ends.  Any of the waiting writes may be such.
 */
#define SPARE_BLOCKS	(DD_SSD_MAX_WRITES + 3 * SZ_1M / PAGE_SIZE)

static char setting[256] = NONE;
static unsigned int ssd_mib;
static struct file *file;
static u64 device_capacity;
static bool running;		/* until then, a setting is only noted */

static void resize(void)
{
	dd_store_resize(DD_SSD, min(dd_mib_to_pages(ssd_mib) ?: U64_MAX, device_capacity));
}

static int check_blank(struct file *device, loff_t pos)
{
	void *data __free(kfree) = kmalloc(PAGE_SIZE, GFP_KERNEL);
	loff_t end = pos + DD_SSD_MARGIN;
	ssize_t size;

	if (!data)
		return -ENOMEM;
	while (pos < end) {
		size = kernel_read(device, data, PAGE_SIZE, &pos);
		if (size != PAGE_SIZE)
			return size < 0 ? size : -EIO;
		if (memchr_inv(data, 0, PAGE_SIZE))
			return -ENOTEMPTY;
	}
	return 0;
}

static int make_blank(struct block_device *bdev, loff_t pos)
{
	return blkdev_issue_zeroout(bdev, pos >> SECTOR_SHIFT, DD_SSD_MARGIN >> SECTOR_SHIFT,
				    GFP_KERNEL, 0);
}

static int prepare(struct file *device, bool force)
{
	struct block_device *bdev = file_bdev(device);
	loff_t tail = round_down(bdev_nr_bytes(bdev), bdev_logical_block_size(bdev)) -
		      DD_SSD_MARGIN;
	int err;

	if (bdev_read_only(bdev))
		return -EROFS;
	if (bdev_is_zoned(bdev) || bdev_logical_block_size(bdev) > PAGE_SIZE)
		return -EOPNOTSUPP;
	if (bdev_nr_bytes(bdev) < MIN_BYTES)
		return -ENOSPC;

	err = sync_blockdev(bdev);
	if (err)
		return err;
	invalidate_bdev(bdev);
	if (!force)
		return check_blank(device, 0) ?: check_blank(device, tail);

	/* Nobody is to mount what we leave of a file system. */
	err = make_blank(bdev, 0) ?: make_blank(bdev, tail);
	invalidate_bdev(bdev);
	return err ?: blkdev_issue_flush(bdev);
}

static int attach(const char *text)
{
	const char *path = text + str_has_prefix(text, FORCE);
	struct file *device;
	u32 nr_blocks, usable;
	int err;

	if (file)
		return -EBUSY;
	device = bdev_file_open_by_path(path, BLK_OPEN_READ | BLK_OPEN_WRITE, &file, NULL);
	if (IS_ERR(device))
		return PTR_ERR(device);
	err = prepare(device, path != text);
	if (err) {
		bdev_fput(device);
		return err;
	}

	file = device;
	memmove(setting, path, strlen(path) + 1);
	nr_blocks = min_t(u64, bdev_nr_bytes(file_bdev(file)) >> PAGE_SHIFT, INT_MAX);
	nr_blocks -= DD_SSD_MARGIN / PAGE_SIZE;
	dd_ssd_open(file_bdev(file), nr_blocks);
	usable = nr_blocks - DD_SSD_MARGIN / PAGE_SIZE;
	usable -= min_t(u32, SPARE_BLOCKS, usable / 4);
	/* Its objects cannot be reclaimed, however many VMs they are spread over. */
	device_capacity = min_t(u64, usable, dd_objects_in_ram(4));
	resize();
	return 0;
}

/* A device that has hung stays attached, with no room, rather than keep the lock. */
static int detach(bool forever)
{
	if (!file)
		return 0;
	device_capacity = 0;
	resize();
	if (!dd_ssd_close(forever))
		return -ETIMEDOUT;
	bdev_fput(file);
	file = NULL;
	return 0;
}

static int set_ssd(const char *value, const struct kernel_param *param)
{
	char line[sizeof(setting)], *text;
	int err;

	if (strscpy(line, value) < 0)
		return -ENAMETOOLONG;
	text = strim(line);
	if (running && strcmp(text, NONE))
		return attach(text);
	err = detach(false);
	if (!err)
		strscpy(setting, text, sizeof(setting));
	return err;
}

static int get_ssd(char *buffer, const struct kernel_param *param)
{
	return scnprintf(buffer, PAGE_SIZE, "%s\n", setting);
}

module_param_call(ssd, set_ssd, get_ssd, NULL, 0644);
MODULE_PARM_DESC(ssd, "The SSD store's block device: PATH, force:PATH if it is not blank, or none");

static int set_ssd_mib(const char *text, const struct kernel_param *param)
{
	int err = param_set_uint(text, param);

	if (!err)
		resize();
	return err;
}

module_param_call(ssd_mib, set_ssd_mib, param_get_uint, &ssd_mib, 0644);
MODULE_PARM_DESC(ssd_mib, "Size of the SSD store; 0 is all that the device can give");

int dd_ssd_init(void)
{
	int err;

	kernel_param_lock(THIS_MODULE);
	err = strcmp(setting, NONE) ? attach(setting) : 0;
	if (err)
		pr_err("cannot use %s as the SSD store: %pe\n", setting, ERR_PTR(err));
	running = !err;
	kernel_param_unlock(THIS_MODULE);
	return err;
}

void dd_ssd_exit(void)
{
	kernel_param_lock(THIS_MODULE);
	running = false;
	detach(true);
	kernel_param_unlock(THIS_MODULE);
}
