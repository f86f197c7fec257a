/* SPDX-License-Identifier: GPL-2.0 */
/*
 * `patches.check --warnings` has sparse read this before each file.
 *
 * Sparse sees guard() take a lock, but not the cleanup function release it,
 * and so reports every guard as an imbalance.  Linux hides guard(rcu) from it
 * for that reason.  This hides the others, by giving their constructors no
 * body.  Locks that are taken and released by name are counted as before.
 */
#include <linux/kconfig.h>
#include <linux/compiler_types.h>
#include <linux/cleanup.h>

#undef __DEFINE_LOCK_GUARD_1
#define __DEFINE_LOCK_GUARD_1(name, type, lock) \
	class_##name##_t class_##name##_constructor(type *);
