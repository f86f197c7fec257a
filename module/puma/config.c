// SPDX-License-Identifier: GPL-2.0
/*
 * /sys/kernel/config/puma, and the settings in it.  See docs/puma.md.
 */

#include <linux/module.h>
#include <linux/swap.h>
#include <linux/sysfs.h>
#include <linux/unmapped.h>

#include "borrower.h"
#include "config.h"
#include "lender.h"

#define PAGES_PER_MIB	(SZ_1M >> PAGE_SHIFT)
#define MAX_THRESHOLD	1000000000

static ssize_t flag_show(bool *flag, char *page)
{
	return sysfs_emit(page, "%d\n", READ_ONCE(*flag));
}

static int flag_store(bool *flag, const char *page)
{
	bool value;
	int err = kstrtobool(page, &value);

	if (!err)
		WRITE_ONCE(*flag, value);
	return err;
}

static ssize_t number_show(unsigned int *number, char *page)
{
	return sysfs_emit(page, "%u\n", READ_ONCE(*number));
}

static int number_store(unsigned int *number, const char *page, unsigned int least,
			unsigned int most)
{
	unsigned int value;
	int err = kstrtouint(page, 10, &value);

	if (err)
		return err;
	if (value < least || value > most)
		return -ERANGE;
	WRITE_ONCE(*number, value);
	return 0;
}

static ssize_t limit_show(unsigned long *pages, char *page)
{
	return sysfs_emit(page, "%lu\n", READ_ONCE(*pages) / PAGES_PER_MIB);
}

static int limit_store(unsigned long *pages, const char *page)
{
	unsigned int mib;
	int err = kstrtouint(page, 10, &mib);

	if (err)
		return err;
	WRITE_ONCE(*pages, (unsigned long)mib * PAGES_PER_MIB);
	puma_stores_enforce_limits();
	return 0;
}

static ssize_t band_show(struct puma_band *band, char *page)
{
	return sysfs_emit(page, "%u %u\n", READ_ONCE(band->resume_us),
			  READ_ONCE(band->pause_us));
}

static int band_store(struct puma_band *band, const char *page)
{
	const unsigned int most = PUMA_DEAD_SECONDS * USEC_PER_SEC;
	const char *space = strchr(page, ' ');
	unsigned int resume, pause;
	char first[16];
	int err;

	if (!space || space - page >= sizeof(first))
		return -EINVAL;
	strscpy(first, page, space - page + 1);
	err = number_store(&resume, first, 1, most) ?:
	      number_store(&pause, skip_spaces(space), resume, most);
	if (err)
		return err;
	WRITE_ONCE(band->resume_us, resume);
	WRITE_ONCE(band->pause_us, pause);
	return 0;
}

#define ATTRIBUTE(name, show, store)						\
static ssize_t root_##name##_show(struct config_item *item, char *page)		\
{										\
	return show;								\
}										\
static ssize_t root_##name##_store(struct config_item *item, const char *page,	\
				   size_t count)				\
{										\
	return store ?: count;							\
}										\
CONFIGFS_ATTR(root_, name)

/* The file @name, for a @field that the functions of @kind above read and write. */
#define SETTING(kind, name, field)						\
	ATTRIBUTE(name, kind##_show(&puma_settings.field, page),		\
		  kind##_store(&puma_settings.field, page))

#define NUMBER(name, field, least, most)					\
	ATTRIBUTE(name, number_show(&puma_settings.field, page),		\
		  number_store(&puma_settings.field, page, least, most))

SETTING(flag, sequential_filter, sequential_filter);
NUMBER(get_timeout_ms, get_timeout_ms, 1, PUMA_DEAD_SECONDS * MSEC_PER_SEC);
SETTING(flag, latency_control, latency_control);
SETTING(band, latency_short_us, latency.short_term);
SETTING(band, latency_long_us, latency.long_term);
SETTING(limit, lend_limit_mib, lend_limit_pages);
SETTING(limit, borrower_limit_mib, borrower_limit_pages);
SETTING(flag, lend_paused, lend_paused);
NUMBER(refault_threshold, refault_threshold, 1, MAX_THRESHOLD);
NUMBER(activation_threshold, activation_threshold, 1, MAX_THRESHOLD);
NUMBER(takeback_threshold, takeback_threshold, 1, MAX_THRESHOLD);
NUMBER(pause_ms, pause_ms, 100, 3600 * MSEC_PER_SEC);
SETTING(flag, lent_first, lender.evict_first);
NUMBER(rebalance_percent, lender.rebalance_percent, 0, 100);
NUMBER(min_active_percent, lender.min_active_percent, 0, 100);

/* @changed is an error, 0 or 1.  No connection outlives its credentials. */
static ssize_t credentials_stored(int changed, size_t count)
{
	if (changed < 0)
		return changed;
	if (changed) {
		puma_sessions_expire();
		puma_lender_disconnect();
	}
	return count;
}

static ssize_t root_key_show(struct config_item *item, char *page)
{
	return puma_auth_show_key(page);
}

static ssize_t root_key_store(struct config_item *item, const char *page, size_t count)
{
	return credentials_stored(puma_auth_set_key(page), count);
}

static ssize_t root_authenticate_show(struct config_item *item, char *page)
{
	return sysfs_emit(page, "%d\n", puma_auth_required());
}

static ssize_t root_authenticate_store(struct config_item *item, const char *page,
				       size_t count)
{
	bool on;

	return credentials_stored(kstrtobool(page, &on) ?: puma_auth_set_required(on),
				  count);
}

static ssize_t root_seal_show(struct config_item *item, char *page)
{
	return flag_show(&puma_settings.seal, page);
}

static ssize_t root_seal_store(struct config_item *item, const char *page, size_t count)
{
	static DEFINE_MUTEX(seal_mutex);
	bool before;
	int err;

	guard(mutex)(&seal_mutex);

	before = puma_settings.seal;
	err = flag_store(&puma_settings.seal, page);
	if (puma_settings.seal != before)
		puma_sessions_expire();
	return err ?: count;
}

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

static const char * const detectors[] = {
	[0] = "none",
	[PUMA_DETECT_SHADOW] = "shadow",
	[PUMA_DETECT_PRESSURE] = "pressure",
	[PUMA_DETECT_SHADOW | PUMA_DETECT_PRESSURE] = "both",
};

static ssize_t root_detectors_show(struct config_item *item, char *page)
{
	return sysfs_emit(page, "%s\n", detectors[READ_ONCE(puma_settings.detectors)]);
}

static ssize_t root_detectors_store(struct config_item *item, const char *page,
				    size_t count)
{
	int chosen = sysfs_match_string(detectors, page);

	if (chosen < 0)
		return chosen;
	WRITE_ONCE(puma_settings.detectors, chosen);
	return count;
}

static ssize_t root_lend_state_show(struct config_item *item, char *page)
{
	static const char * const states[PUMA_NR_LEND_STATES] = {
		[PUMA_LENDING] = "lending",
		[PUMA_PAUSED_MANUAL] = "manual",
		[PUMA_PAUSED_REFAULTS] = "refaults",
		[PUMA_PAUSED_PRESSURE] = "pressure",
	};
	const char *state = states[puma_lend_state()];
	struct sockaddr_storage address;

	puma_lender_address(&address);
	if (address.ss_family == AF_UNSPEC)
		state = "off";
	else if (!reclaim_allows_lending())
		state = "mglru";
	else if (unmapped_control_active())
		state = "control";
	return sysfs_emit(page, "%s\n", state);
}

static ssize_t root_borrowers_show(struct config_item *item, char *page)
{
	return puma_stores_show(page);
}

static struct configfs_attribute root_attr_key = {
	.ca_name = "key",
	.ca_mode = 0600,
	.ca_owner = THIS_MODULE,
	.show = root_key_show,
	.store = root_key_store,
};

CONFIGFS_ATTR(root_, authenticate);
CONFIGFS_ATTR(root_, seal);
CONFIGFS_ATTR(root_, listen);
CONFIGFS_ATTR(root_, strategy);
CONFIGFS_ATTR(root_, detectors);
CONFIGFS_ATTR_RO(root_, lend_state);
CONFIGFS_ATTR_RO(root_, borrowers);

static struct configfs_attribute *root_attrs[] = {
	&root_attr_key,
	&root_attr_authenticate,
	&root_attr_seal,
	&root_attr_strategy,
	&root_attr_sequential_filter,
	&root_attr_get_timeout_ms,
	&root_attr_latency_control,
	&root_attr_latency_short_us,
	&root_attr_latency_long_us,
	&root_attr_listen,
	&root_attr_lend_state,
	&root_attr_borrowers,
	&root_attr_lend_limit_mib,
	&root_attr_borrower_limit_mib,
	&root_attr_lend_paused,
	&root_attr_detectors,
	&root_attr_refault_threshold,
	&root_attr_activation_threshold,
	&root_attr_takeback_threshold,
	&root_attr_pause_ms,
	&root_attr_lent_first,
	&root_attr_rebalance_percent,
	&root_attr_min_active_percent,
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
	config_group_init_type_name(&peers_group, "peers", &puma_peers_type);
	config_group_init_type_name(&stats_group, "stats", &puma_stats_type);
	configfs_add_default_group(&peers_group, root);
	configfs_add_default_group(&stats_group, root);
	return configfs_register_subsystem(&subsystem);
}

/* There are no peers: each one holds a reference on the module. */
void puma_config_exit(void)
{
	configfs_unregister_subsystem(&subsystem);
}
