// SPDX-License-Identifier: GPL-2.0
/*
 * The counters, and puma/stats in configfs.
 */

#include <linux/module.h>
#include <linux/sysfs.h>

#include "config.h"
#include "puma.h"

atomic_long_t puma_stats[PUMA_NR_STATS];

bool puma_count_offence(int err)
{
	static const struct {
		int error;
		enum puma_stat stat;
	} offences[] = {
		{ PUMA_EALTERED, PUMA_ALTERED_PAGES },
		{ PUMA_EAUTH, PUMA_AUTH_FAILURES },
		{ PUMA_EFLOOD, PUMA_FLOODS },
		{ PUMA_EMALFORMED, PUMA_MALFORMED_MESSAGES },
		{ PUMA_ETIMEOUT, PUMA_PEER_TIMEOUTS },
		{ PUMA_EVERSION, PUMA_VERSION_ERRORS },
	};
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(offences); i++) {
		if (err == -offences[i].error) {
			puma_count(offences[i].stat, 1);
			puma_count(PUMA_PROTOCOL_ERRORS, 1);
			return true;
		}
	}
	return false;
}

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
STAT_ATTR(latency_pauses, PUMA_LATENCY_PAUSES);
STAT_ATTR(lost_pages, PUMA_LOST_PAGES);
STAT_ATTR(pool_full, PUMA_POOL_FULL);
STAT_ATTR(pool_hits, PUMA_POOL_HITS);
STAT_ATTR(pool_pages_used, PUMA_POOL_PAGES_USED);
STAT_ATTR(put_messages, PUMA_PUT_MESSAGES);
STAT_ATTR(put_pages, PUMA_PUT_PAGES);
STAT_ATTR(single_gets, PUMA_SINGLE_GETS);
STAT_ATTR(single_wait_us, PUMA_SINGLE_WAIT_US);
STAT_ATTR(lend_accepted, PUMA_LEND_ACCEPTED);
STAT_ATTR(lend_busy, PUMA_LEND_BUSY);
STAT_ATTR(lend_evicted, PUMA_LEND_EVICTED);
STAT_ATTR(lend_pauses, PUMA_LEND_PAUSES);
STAT_ATTR(lend_refused, PUMA_LEND_REFUSED);
STAT_ATTR(lend_served, PUMA_LEND_SERVED);
STAT_ATTR(lent_pages, PUMA_LENT_PAGES);
STAT_ATTR(protocol_errors, PUMA_PROTOCOL_ERRORS);
STAT_ATTR(altered_pages, PUMA_ALTERED_PAGES);
STAT_ATTR(auth_failures, PUMA_AUTH_FAILURES);
STAT_ATTR(floods, PUMA_FLOODS);
STAT_ATTR(malformed_messages, PUMA_MALFORMED_MESSAGES);
STAT_ATTR(peer_timeouts, PUMA_PEER_TIMEOUTS);
STAT_ATTR(version_errors, PUMA_VERSION_ERRORS);

static struct configfs_attribute *stats_attrs[] = {
	&stats_attr_borrowed_pages,
	&stats_attr_connections,
	&stats_attr_get_messages,
	&stats_attr_get_overflows,
	&stats_attr_get_pages,
	&stats_attr_get_timeouts,
	&stats_attr_get_wait_us,
	&stats_attr_latency_pauses,
	&stats_attr_lost_pages,
	&stats_attr_pool_full,
	&stats_attr_pool_hits,
	&stats_attr_pool_pages_used,
	&stats_attr_put_messages,
	&stats_attr_put_pages,
	&stats_attr_single_gets,
	&stats_attr_single_wait_us,
	&stats_attr_lend_accepted,
	&stats_attr_lend_busy,
	&stats_attr_lend_evicted,
	&stats_attr_lend_pauses,
	&stats_attr_lend_refused,
	&stats_attr_lend_served,
	&stats_attr_lent_pages,
	&stats_attr_protocol_errors,
	&stats_attr_altered_pages,
	&stats_attr_auth_failures,
	&stats_attr_floods,
	&stats_attr_malformed_messages,
	&stats_attr_peer_timeouts,
	&stats_attr_version_errors,
	NULL
};

static_assert(ARRAY_SIZE(stats_attrs) == PUMA_NR_STATS + 1);

const struct config_item_type puma_stats_type = {
	.ct_owner = THIS_MODULE,
	.ct_attrs = stats_attrs,
};
