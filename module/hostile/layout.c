// SPDX-License-Identifier: GPL-2.0
/*
 * Writing a path to grant_layout asks its file system for a layout, as a pNFS
 * server does for a client that is going to write to the disk itself.  That
 * spares the tests an NFS server and a client.
 */

#include <linux/cleanup.h>
#include <linux/exportfs.h>
#include <linux/iomap.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/slab.h>
#include <linux/string.h>

#include "hostile.h"

static int grant_layout(struct inode *inode)
{
	const struct export_operations *ops = inode->i_sb->s_export_op;
	struct iomap iomap = {};
	u32 generation;

	if (!S_ISREG(inode->i_mode) || !ops || !ops->map_blocks)
		return -EOPNOTSUPP;
	return ops->map_blocks(inode, 0, i_blocksize(inode), &iomap, true, &generation);
}

static ssize_t layout_write(struct file *file, const char __user *buf, size_t count,
			    loff_t *pos)
{
	char *name __free(kfree) = memdup_user_nul(buf, min_t(size_t, count, PATH_MAX));
	struct path path;
	int err;

	if (IS_ERR(name))
		return PTR_ERR(no_free_ptr(name));
	err = kern_path(strim(name), LOOKUP_FOLLOW, &path);
	if (err)
		return err;
	err = mnt_want_write(path.mnt);
	if (!err) {
		err = grant_layout(d_inode(path.dentry));
		mnt_drop_write(path.mnt);
	}
	path_put(&path);
	return err ?: count;
}

const struct file_operations hostile_layout_fops = {
	.owner = THIS_MODULE,
	.write = layout_write,
};
