/* SPDX-License-Identifier: GPL-2.0 */
#ifndef HOSTILE_H
#define HOSTILE_H

#include <linux/fs.h>

extern const struct file_operations hostile_layout_fops;

#endif /* HOSTILE_H */
