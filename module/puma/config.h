/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_CONFIG_H
#define PUMA_CONFIG_H

#include <linux/configfs.h>

extern const struct config_item_type puma_peers_type;	/* config_peers.c */
extern const struct config_item_type puma_stats_type;	/* stats.c */

int puma_config_init(void);
void puma_config_exit(void);

#endif /* PUMA_CONFIG_H */
