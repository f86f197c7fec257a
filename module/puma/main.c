// SPDX-License-Identifier: GPL-2.0
/*
 * Loading and unloading.  A loaded module does nothing until it is configured.
 */

#include <linux/mm.h>
#include <linux/module.h>
#include <linux/notifier.h>
#include <linux/random.h>

#include "borrower.h"
#include "config.h"
#include "lender.h"
#include "seal.h"

#if !IS_ENABLED(CONFIG_CLEANCACHE) || !IS_ENABLED(CONFIG_MEMORY_LENDING) || \
	!IS_ENABLED(CONFIG_CONFIGFS_FS) || !IS_ENABLED(CONFIG_INET)
#error "PUMA needs CONFIG_CLEANCACHE, CONFIG_MEMORY_LENDING, CONFIG_CONFIGFS_FS and CONFIG_INET"
#endif
#if !IS_ENABLED(CONFIG_CRYPTO_LIB_CHACHA)
#error "PUMA needs CONFIG_CRYPTO_LIB_CHACHA"
#endif

/* The limits on lending are set when the module is loaded. */
struct puma_settings puma_settings = {
	.seal = true,
	.sequential_filter = true,
	.latency_control = true,
	/* For a disk that takes about 7 ms to seek. */
	.latency.short_term = { .resume_us = 4000, .pause_us = 8000 },
	.latency.long_term = { .resume_us = 4000, .pause_us = 5000 },
	.get_timeout_ms = 200,

	.detectors = PUMA_DETECT_SHADOW | PUMA_DETECT_PRESSURE,
	.refault_threshold = 32,
	.activation_threshold = 32,
	.takeback_threshold = 1024,
	.pause_ms = 3000,
	.lender = {
		.evict_first = true,
		.rebalance_percent = 90,
		.min_active_percent = 10,
	},
};

/* Two clones of this machine would seal different pages with one key stream. */
static int machine_cloned(struct notifier_block *block, unsigned long action, void *data)
{
	puma_sessions_expire();
	return NOTIFY_DONE;
}

static struct notifier_block clone_notifier = { .notifier_call = machine_cloned };

static int __init puma_init(void)
{
	int err;

	puma_settings.lend_limit_pages = totalram_pages();
	puma_settings.borrower_limit_pages = totalram_pages();

	err = puma_seal_choose_code() ?: register_random_vmfork_notifier(&clone_notifier);
	if (err)
		goto forget;
	err = puma_stores_init();
	if (err)
		goto unregister;
	err = puma_config_init();
	if (!err)
		return 0;

	puma_stores_exit();
unregister:
	unregister_random_vmfork_notifier(&clone_notifier);
forget:
	puma_auth_forget();
	return err;
}
module_init(puma_init);

static void __exit puma_exit(void)
{
	static const struct sockaddr_storage nowhere = { .ss_family = AF_UNSPEC };

	puma_config_exit();
	puma_lender_listen(&nowhere);
	puma_stores_exit();
	unregister_random_vmfork_notifier(&clone_notifier);
	puma_auth_forget();
}
module_exit(puma_exit);

MODULE_DESCRIPTION("Lend and borrow idle memory as page cache, over TCP");
MODULE_LICENSE("GPL");
