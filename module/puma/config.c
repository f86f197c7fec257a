// SPDX-License-Identifier: GPL-2.0
/*
 * /sys/kernel/config/puma: settings, peers and counters.  See docs/puma.md.
 */

#include <linux/cleanup.h>
#include <linux/configfs.h>
#include <linux/module.h>
#include <linux/sysfs.h>

#include "borrower.h"
#include "lender.h"
#include "link.h"

#define PAGES_PER_MIB	(SZ_1M >> PAGE_SHIFT)

struct peer_item {
	struct config_item item;
	struct mutex mutex;	/* serialises the uses of peer */
	struct puma_peer peer;
};

static struct peer_item *to_peer_item(struct config_item *item)
{
	return container_of(item, struct peer_item, item);
}

static ssize_t peer_address_show(struct config_item *item, char *page)
{
	struct peer_item *entry = to_peer_item(item);

	guard(mutex)(&entry->mutex);

	return puma_address_show(&entry->peer.address, page);
}

static ssize_t peer_address_store(struct config_item *item, const char *page,
				  size_t count)
{
	struct peer_item *entry = to_peer_item(item);
	struct sockaddr_storage address;
	int err;

	err = puma_address_parse(page, &address);
	if (err)
		return err;

	guard(mutex)(&entry->mutex);

	return puma_peer_set_address(&entry->peer, &address) ?: count;
}

static ssize_t peer_state_show(struct config_item *item, char *page)
{
	struct peer_item *entry = to_peer_item(item);

	guard(mutex)(&entry->mutex);

	return sysfs_emit(page, "%s\n", puma_peer_state(&entry->peer));
}

CONFIGFS_ATTR(peer_, address);
CONFIGFS_ATTR_RO(peer_, state);

static struct configfs_attribute *peer_attrs[] = {
	&peer_attr_address,
	&peer_attr_state,
	NULL
};

static void peer_release(struct config_item *item)
{
	kfree(to_peer_item(item));
}

static struct configfs_item_operations peer_ops = {
	.release = peer_release,
};

static const struct config_item_type peer_type = {
	.ct_owner = THIS_MODULE,
	.ct_item_ops = &peer_ops,
	.ct_attrs = peer_attrs,
};

static struct config_item *peers_make_item(struct config_group *group,
					   const char *name)
{
	struct peer_item *entry = kzalloc(sizeof(*entry), GFP_KERNEL);
	int err;

	if (!entry)
		return ERR_PTR(-ENOMEM);
	err = puma_peer_init(&entry->peer);
	if (err) {
		kfree(entry);
		return ERR_PTR(err);
	}
	mutex_init(&entry->mutex);
	config_item_init_type_name(&entry->item, name, &peer_type);
	return &entry->item;
}

/* configfs lets no attribute of the item run during or after this. */
static void peers_drop_item(struct config_group *group, struct config_item *item)
{
	puma_peer_destroy(&to_peer_item(item)->peer);
	config_item_put(item);
}

static struct configfs_group_operations peers_ops = {
	.make_item = peers_make_item,
	.drop_item = peers_drop_item,
};

static const struct config_item_type peers_type = {
	.ct_owner = THIS_MODULE,
	.ct_group_ops = &peers_ops,
};

#define STAT_ATTR(name, stat)						\
static ssize_t stats_##name##_show(struct config_item *item, char *page) \
{									\
	return sysfs_emit(page, "%ld\n",				\
			  atomic_long_read(&puma_stats[stat]));		\
}									\
CONFIGFS_ATTR_RO(stats_, name)

STAT_ATTR(borrowed_pages, PUMA_BORROWED_PAGES);
STAT_ATTR(connections, PUMA_CONNECTIONS);
STAT_ATTR(get_messages, PUMA_GET_MESSAGES);
STAT_ATTR(get_overflows, PUMA_GET_OVERFLOWS);
STAT_ATTR(get_pages, PUMA_GET_PAGES);
STAT_ATTR(get_timeouts, PUMA_GET_TIMEOUTS);
STAT_ATTR(get_wait_us, PUMA_GET_WAIT_US);
STAT_ATTR(lost_pages, PUMA_LOST_PAGES);
STAT_ATTR(pool_full, PUMA_POOL_FULL);
STAT_ATTR(pool_hits, PUMA_POOL_HITS);
STAT_ATTR(pool_pages_used, PUMA_POOL_PAGES_USED);
STAT_ATTR(put_messages, PUMA_PUT_MESSAGES);
STAT_ATTR(put_pages, PUMA_PUT_PAGES);
STAT_ATTR(lend_accepted, PUMA_LEND_ACCEPTED);
STAT_ATTR(lend_evicted, PUMA_LEND_EVICTED);
STAT_ATTR(lend_refused, PUMA_LEND_REFUSED);
STAT_ATTR(lend_served, PUMA_LEND_SERVED);
STAT_ATTR(lent_pages, PUMA_LENT_PAGES);
STAT_ATTR(protocol_errors, PUMA_PROTOCOL_ERRORS);

static struct configfs_attribute *stats_attrs[] = {
	&stats_attr_borrowed_pages,
	&stats_attr_connections,
	&stats_attr_get_messages,
	&stats_attr_get_overflows,
	&stats_attr_get_pages,
	&stats_attr_get_timeouts,
	&stats_attr_get_wait_us,
	&stats_attr_lost_pages,
	&stats_attr_pool_full,
	&stats_attr_pool_hits,
	&stats_attr_pool_pages_used,
	&stats_attr_put_messages,
	&stats_attr_put_pages,
	&stats_attr_lend_accepted,
	&stats_attr_lend_evicted,
	&stats_attr_lend_refused,
	&stats_attr_lend_served,
	&stats_attr_lent_pages,
	&stats_attr_protocol_errors,
	NULL
};

static_assert(ARRAY_SIZE(stats_attrs) == PUMA_NR_STATS + 1);

static const struct config_item_type stats_type = {
	.ct_owner = THIS_MODULE,
	.ct_attrs = stats_attrs,
};

static ssize_t root_listen_show(struct config_item *item, char *page)
{
	struct sockaddr_storage address;

	puma_lender_address(&address);
	return puma_address_show(&address, page);
}

static ssize_t root_listen_store(struct config_item *item, const char *page,
				 size_t count)
{
	struct sockaddr_storage address;

	return puma_address_parse(page, &address) ?:
	       puma_lender_listen(&address) ?: count;
}

static const char * const strategies[] = {
	[false] = "non-inclusive",
	[true] = "exclusive",
};

static ssize_t root_strategy_show(struct config_item *item, char *page)
{
	return sysfs_emit(page, "%s\n",
			  strategies[READ_ONCE(puma_settings.exclusive)]);
}

static ssize_t root_strategy_store(struct config_item *item, const char *page,
				   size_t count)
{
	int exclusive = sysfs_match_string(strategies, page);

	if (exclusive < 0)
		return exclusive;
	WRITE_ONCE(puma_settings.exclusive, exclusive);
	return count;
}

static ssize_t root_get_timeout_ms_show(struct config_item *item, char *page)
{
	return sysfs_emit(page, "%u\n", READ_ONCE(puma_settings.get_timeout_ms));
}

static ssize_t root_get_timeout_ms_store(struct config_item *item,
					 const char *page, size_t count)
{
	unsigned int ms;
	int err;

	err = kstrtouint(page, 10, &ms);
	if (err)
		return err;
	if (!ms || ms > PUMA_DEAD_SECONDS * MSEC_PER_SEC)
		return -ERANGE;
	WRITE_ONCE(puma_settings.get_timeout_ms, ms);
	return count;
}

static ssize_t root_lend_limit_mib_show(struct config_item *item, char *page)
{
	return sysfs_emit(page, "%lu\n",
			  READ_ONCE(puma_settings.lend_limit_pages) / PAGES_PER_MIB);
}

static ssize_t root_lend_limit_mib_store(struct config_item *item,
					 const char *page, size_t count)
{
	unsigned int mib;
	int err;

	err = kstrtouint(page, 10, &mib);
	if (err)
		return err;
	WRITE_ONCE(puma_settings.lend_limit_pages,
		   (unsigned long)mib * PAGES_PER_MIB);
	puma_stores_enforce_limit();
	return count;
}

CONFIGFS_ATTR(root_, listen);
CONFIGFS_ATTR(root_, strategy);
CONFIGFS_ATTR(root_, get_timeout_ms);
CONFIGFS_ATTR(root_, lend_limit_mib);

static struct configfs_attribute *root_attrs[] = {
	&root_attr_listen,
	&root_attr_strategy,
	&root_attr_get_timeout_ms,
	&root_attr_lend_limit_mib,
	NULL
};

static const struct config_item_type root_type = {
	.ct_owner = THIS_MODULE,
	.ct_attrs = root_attrs,
};

static struct configfs_subsystem subsystem;
static struct config_group peers_group, stats_group;

int puma_config_init(void)
{
	struct config_group *root = &subsystem.su_group;

	mutex_init(&subsystem.su_mutex);
	config_group_init_type_name(root, "puma", &root_type);
	config_group_init_type_name(&peers_group, "peers", &peers_type);
	config_group_init_type_name(&stats_group, "stats", &stats_type);
	configfs_add_default_group(&peers_group, root);
	configfs_add_default_group(&stats_group, root);
	return configfs_register_subsystem(&subsystem);
}

/* There are no peers: each one holds a reference on the module. */
void puma_config_exit(void)
{
	configfs_unregister_subsystem(&subsystem);
}
