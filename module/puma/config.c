// SPDX-License-Identifier: GPL-2.0
/*
 * The tree at /sys/kernel/config/puma.  See docs/puma.md.
 */

#include "config.h"

static struct configfs_subsystem subsystem;
static struct config_group peers_group, stats_group;

int puma_config_init(void)
{
	struct config_group *root = &subsystem.su_group;

	mutex_init(&subsystem.su_mutex);
	config_group_init_type_name(root, "puma", &puma_root_type);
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
