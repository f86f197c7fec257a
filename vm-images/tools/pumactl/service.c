// SPDX-License-Identifier: GPL-2.0
/*
 * Brings PUMA to the state that a configuration file describes, and ends it.
 */
#include "pumactl.h"

/* NULL if the configuration needs none. */
static const char *key_of(const struct config *config)
{
	if (same(config->values[find_setting("authenticate", NULL) - settings], "0"))
		return NULL;
	return read_key(config->key_file ?: KEY_FILE);
}

static bool lists_peer(const struct config *config, const char *name)
{
	for (int i = 0; i < config->nr_peers; i++)
		if (same(config->peers[i].name, name))
			return true;
	return false;
}

void check(const char *path)
{
	struct config config;

	read_config(path, &config);
	key_of(&config);
	print_config(&config);
}

void start(const char *path)
{
	struct config config;
	const char *key;

	read_config(path, &config);
	key = key_of(&config);

	load_module();
	if (key)
		load_key(key);
	for (int i = 0; i < NR_SETTINGS; i++)
		apply_setting(&settings[i], config.values[i] ?: default_value(&settings[i]));
	for (char **name = list_folder(PEERS); *name; name++)
		if (!lists_peer(&config, *name))
			remove_peer(*name);
	for (int i = 0; i < config.nr_peers; i++)
		set_peer(config.peers[i].name, config.peers[i].address);
	enable_cleancache();
}

void stop(void)
{
	const char *backend;
	int error;

	if (!module_loaded())
		return;
	for (char **name = list_folder(PEERS); *name; name++)
		remove_peer(*name);
	lend_at("");
	load_key("");

	backend = read_value(CLEANCACHE "/backend");
	error = same(backend, "none") ? change_value(CLEANCACHE "/enabled", "0") : 0;
	if (error)
		fail("cannot disable cleancache: %s", strerror(error));

	keep_changes();
	if (!run_modprobe(false))
		fail("PUMA has stopped, but its module stays loaded");
}
