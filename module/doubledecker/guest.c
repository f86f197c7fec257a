// SPDX-License-Identifier: GPL-2.0
/*
 * DoubleDecker's guest module: a cleancache backend with pools.
 */

#define pr_fmt(fmt) "doubledecker: " fmt

#include <linux/cc_platform.h>
#include <linux/kvm_para.h>
#include <linux/module.h>

#include "guest.h"

/* Returns -1 for a pool that there was no room for. */
static int slot_of(const struct cleancache_pool *pool)
{
	return (int)READ_ONCE(pool->private) - 1;
}

static int add_pool(struct cleancache_pool *pool)
{
	int slot = dd_outbox_add_pool(pool);

	if (slot < 0)
		return slot;
	WRITE_ONCE(pool->private, slot + 1);
	dd_caller_kick();
	return 0;
}

static void change_pool(struct cleancache_pool *pool)
{
	dd_outbox_change_pool(slot_of(pool), pool);
	dd_caller_kick();
}

static void remove_pool(struct cleancache_pool *pool)
{
	dd_outbox_remove_pool(slot_of(pool));
	dd_caller_kick();
}

static void pool_usage(struct cleancache_pool *pool, struct cleancache_pool_usage *usage)
{
	dd_caller_usage(slot_of(pool), usage);
}

static u64 migrate(u64 ticket, struct cleancache_pool *pool)
{
	return slot_of(pool) < 0 ? ticket : dd_outbox_migrate(slot_of(pool), pool->id, ticket);
}

static u64 put_page_in_pool(struct page *page)
{
	struct cleancache_pool *pool;
	u64 ticket = 0;

	rcu_read_lock();
	pool = cleancache_folio_pool(page_folio(page));
	if (pool && slot_of(pool) >= 0)
		ticket = dd_outbox_put(slot_of(pool), pool->id, page);
	rcu_read_unlock();

	if (dd_outbox_filling())
		dd_caller_kick();
	return ticket;
}

/* A drop is worth no prompt exit of its own. */
static void drop(u64 ticket)
{
	if (dd_caller_just_took(ticket) || !dd_holds(ticket))
		return;
	dd_outbox_drop(ticket);
	if (dd_outbox_filling())
		dd_caller_kick();
	else
		dd_caller_kick_later();
}

static const struct cleancache_pool_ops pool_ops = {
	.add = add_pool,
	.change = change_pool,
	.remove = remove_pool,
	.usage = pool_usage,
	.migrate = migrate,
	.drain = dd_caller_drain,
};

static const struct cleancache_backend backend = {
	.name = "doubledecker",
	.put_page = put_page_in_pool,
	.flush = dd_caller_kick,
	.get = dd_caller_get,
	.holds = dd_holds,
	.drop = drop,
	.pools = &pool_ops,
};

static int __init dd_guest_init(void)
{
	int err;

	/* Elsewhere the hypercall would fault, or the host could not read the pages. */
	if (!kvm_para_available() || cc_platform_has(CC_ATTR_GUEST_MEM_ENCRYPT)) {
		pr_info("not an unencrypted guest of KVM\n");
		return -ENODEV;
	}

	err = dd_outbox_init();
	if (err)
		return err;
	err = dd_caller_init();
	if (err)
		goto exit_outbox;
	err = cleancache_register_backend(&backend);
	if (!err)
		return 0;

	pr_err("cleancache has another backend, such as PUMA's borrower\n");
	dd_caller_exit();
exit_outbox:
	dd_outbox_exit();
	return err;
}
module_init(dd_guest_init);

static void __exit dd_guest_exit(void)
{
	cleancache_unregister_backend(&backend);
	dd_caller_exit();
	dd_outbox_exit();
}
module_exit(dd_guest_exit);

MODULE_DESCRIPTION("DoubleDecker: a cleancache backend that stores pages in the host");
MODULE_LICENSE("GPL");
