// SPDX-License-Identifier: GPL-2.0
/*
 * Loading and unloading.  A loaded module does nothing until it is configured.
 */

#include <linux/mm.h>
#include <linux/module.h>

#include "lender.h"

#if !IS_ENABLED(CONFIG_CLEANCACHE) || !IS_ENABLED(CONFIG_MEMORY_LENDING) || \
	!IS_ENABLED(CONFIG_CONFIGFS_FS) || !IS_ENABLED(CONFIG_INET)
#error "PUMA needs CONFIG_CLEANCACHE, CONFIG_MEMORY_LENDING, CONFIG_CONFIGFS_FS and CONFIG_INET"
#endif

struct puma_settings puma_settings = {
	.get_timeout_ms = 200,
};

atomic_long_t puma_stats[PUMA_NR_STATS];

static int __init puma_init(void)
{
	int err;

	puma_settings.lend_limit_pages = totalram_pages();

	err = puma_stores_init();
	if (err)
		return err;
	err = puma_config_init();
	if (err)
		puma_stores_exit();
	return err;
}
module_init(puma_init);

static void __exit puma_exit(void)
{
	static const struct sockaddr_storage nowhere = { .ss_family = AF_UNSPEC };

	puma_config_exit();
	puma_lender_listen(&nowhere);
	puma_stores_exit();
}
module_exit(puma_exit);

MODULE_DESCRIPTION("Lend and borrow idle memory as page cache, over TCP");
MODULE_LICENSE("GPL");
