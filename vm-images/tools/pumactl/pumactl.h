/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMACTL_H
#define PUMACTL_H

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../text.h"

/* Tests build the program for a tree of their own. */
#ifndef ROOT
#define ROOT		""
#endif

#define CONFIGFS	ROOT "/sys/kernel/config"
#define PUMA		CONFIGFS "/puma"
#define PEERS		PUMA "/peers"
#define CLEANCACHE	ROOT "/sys/kernel/mm/cleancache"
#define CONFIG_FOLDER	ROOT "/etc/puma"
#define CONFIG_FILE	CONFIG_FOLDER "/puma.conf"
#define KEY_FILE	CONFIG_FOLDER "/key"

#define MAX_PEERS	16
#define NR_SETTINGS	20
#define BLANKS		" \t\r\n"

/* text.c */
extern const char *error_place;	/* "FILE:LINE", or NULL */
char *trim(char *string);
char *without_bom(char *string);
unsigned int edit_distance(const char *a, const char *b);

/* kernel.c */
char *try_read(const char *path);
char *read_value(const char *path);
int try_write(const char *path, const char *value);
char **list_folder(const char *path);
bool module_loaded(void);
void need_module(void);
void need_root(void);
bool run_modprobe(bool load);

/* change.c.  The first three return 0 or an errno. */
int change_value(const char *path, const char *value);
int make_peer_folder(const char *folder);
int remove_peer_folder(const char *folder);
void load_module(void);
void keep_changes(void);
void undo_changes(void);

/* settings.c */
enum kind { NUMBER, CHOICE, THRESHOLDS, ADDRESS };

struct setting {
	const char *name;
	enum kind kind;
	const char *initial;	/* NULL for all RAM */
	unsigned int least, most;
	const char *choices;
};

extern const struct setting settings[NR_SETTINGS];
const struct setting *find_setting(const char *name, const char *const *other_names);
const char *checked_value(const struct setting *setting, const char *value);
const char *default_value(const struct setting *setting);
const char *current_value(const struct setting *setting);
void apply_setting(const struct setting *setting, const char *value);
void print_setting(const char *name, const char *value);

/* network.c */
const char *checked_address(const char *address);
void check_peer_name(const char *name);
const char *peer_address(const char *name);
void set_peer(const char *name, const char *address);
void remove_peer(const char *name);
void lend_at(const char *address);
void enable_cleancache(void);

/* key.c */
void make_key(const char *path, bool force);
const char *read_key(const char *path);
void load_key(const char *key);
void need_key(void);

/* config.c */
struct config {
	const char *values[NR_SETTINGS];	/* NULL where the file is silent */
	const char *key_file;
	struct {
		const char *name, *address;
	} peers[MAX_PEERS];
	int nr_peers;
};

void read_config(const char *path, struct config *config);
void print_config(const struct config *config);

/* service.c */
void check(const char *path);
void start(const char *path);
void stop(void);

/* status.c.  A ratio is negative while it has nothing to divide by. */
struct peer_status {
	const char *name, *address, *state, *reason;
	long long short_latency_us, long_latency_us;
	long long borrowed_bytes, room_bytes, put_pages, get_pages;
};

struct borrower_status {
	const char *address;
	long long lent_bytes;
};

struct counter {
	const char *name;
	long long value;
};

struct status {
	const char *key;	/* loaded, missing or unknown: never the key */
	bool authenticate, seal, cleancache;
	long long hits, misses, borrowed_bytes, lent_bytes;
	double hit_pct, hit_latency_us;
	const char *listen, *lend_state;
	struct peer_status *peers;	/* each list ends with a NULL first field */
	struct borrower_status *borrowers;
	struct counter *dropped, *counters;
};

void read_status(struct status *status);

/* table.c and json.c */
void print_table(const struct status *status);
void print_json(const struct status *status);

#endif /* PUMACTL_H */
