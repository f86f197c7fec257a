// SPDX-License-Identifier: GPL-2.0
/*
 * puma/peers in configfs: a folder for each lender.
 */

#include <linux/cleanup.h>
#include <linux/module.h>
#include <linux/sysfs.h>

#include "borrower.h"
#include "config.h"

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

static struct puma_peer_status peer_status(struct config_item *item)
{
	struct peer_item *entry = to_peer_item(item);

	guard(mutex)(&entry->mutex);

	return puma_peer_status(&entry->peer);
}

#define STATUS_ATTR(name, format)					\
static ssize_t peer_##name##_show(struct config_item *item, char *page)	\
{									\
	return sysfs_emit(page, format, peer_status(item).name);	\
}									\
CONFIGFS_ATTR_RO(peer_, name)

CONFIGFS_ATTR(peer_, address);
STATUS_ATTR(state, "%s\n");
STATUS_ATTR(reason, "%s\n");
STATUS_ATTR(short_latency_us, "%lu\n");
STATUS_ATTR(long_latency_us, "%lu\n");
STATUS_ATTR(borrowed_pages, "%lu\n");
STATUS_ATTR(room_pages, "%lu\n");
STATUS_ATTR(put_pages, "%lu\n");
STATUS_ATTR(get_pages, "%lu\n");

static struct configfs_attribute *peer_attrs[] = {
	&peer_attr_address,
	&peer_attr_state,
	&peer_attr_reason,
	&peer_attr_short_latency_us,
	&peer_attr_long_latency_us,
	&peer_attr_borrowed_pages,
	&peer_attr_room_pages,
	&peer_attr_put_pages,
	&peer_attr_get_pages,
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

const struct config_item_type puma_peers_type = {
	.ct_owner = THIS_MODULE,
	.ct_group_ops = &peers_ops,
};
