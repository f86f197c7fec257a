/* SPDX-License-Identifier: GPL-2.0 */
#ifndef DDCTL_H
#define DDCTL_H

#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../text.h"

/* Tests build the program for a tree of their own. */
#ifndef ROOT
#define ROOT	""
#endif

#define LISTING		ROOT "/proc/doubledecker"
#define SETTINGS	ROOT "/sys/module/doubledecker_host/parameters"
#define CLEANCACHE	ROOT "/sys/kernel/mm/cleancache"
#define CGROUPS		ROOT "/sys/fs/cgroup"

#define MAX_WEIGHT	10000
#define MAX_POOLS	256
/* No figure comes near this, and a thousand of them can be added up. */
#define MAX_FIGURE	(1LL << 53)

enum store { MEMORY, SSD, NR_STORES };

/* values.c */
extern const char *const store_names[NR_STORES];

int find_store(const char *name);
const char *checked_store(const char *name);
unsigned int parse_weight(const char *word);
unsigned int parse_mib(const char *size);
pid_t parse_pid(const char *word);

/* kernel.c */
char *read_file(const char *path, size_t *length);
char *try_read(const char *path);
const char *read_value(const char *path);
long long read_number(const char *path);
int write_value(const char *path, const char *value);
_Noreturn void cannot_use(const char *path);

/* name.c */
const char *process_name(pid_t pid);
const char *described(pid_t pid);

/* host.c */
void need_host(void);
void set_memory_size(const char *size);
void attach_ssd(const char *device, bool force);
void detach_ssd(void);
void set_ssd_size(const char *size);
void set_vm_weight(const char *pid, const char *weight);
void set_vm_limit(const char *size);
void set_mode(const char *mode);

/* listing.c */
struct store_status {
	long long capacity_bytes, used_bytes;
};

struct ssd_counters {
	long long reads, writes, errors, corrupt, timeouts;
};

struct pool_status {
	unsigned long long id;		/* whatever the guest has said */
	enum store store;
	long long weight, used_bytes[NR_STORES], entitlement_bytes, hits, evictions;
};

struct vm_status {
	const char *name;
	pid_t pid;
	long long weight, used_bytes[NR_STORES], entitlement_bytes[NR_STORES];
	long long calls, pages, metadata_bytes;
	struct pool_status *pools;
	int nr_pools;
};

struct status {
	const char *mode, *device;	/* the device is empty if there is none */
	long long vm_limit_bytes;
	struct store_status stores[NR_STORES];
	struct ssd_counters ssd;
	struct vm_status *vms;
	int nr_vms;
};

void read_listing(struct status *status);

/* In host.c, which knows the settings. */
void read_status(struct status *status);

/* guest.c */
void need_pools(void);
void set_pool_weight(const char *cgroup, const char *weight);
void set_pool_store(const char *cgroup, const char *store);
void destroy_pool(const char *cgroup);
void migrate_files(const char *cgroup, char **paths);

/* pools.c */
struct pool {
	const char *cgroup, *store;
	long long id, weight, used_bytes, entitlement_bytes, hits, misses, evictions;
	struct pool *next;
};

struct pools {
	const char *backend;		/* empty if there is none */
	bool enabled;
	struct pool *first;
};

void read_pools(struct pools *pools);

/* table.c and json.c */
void print_status_table(const struct status *status);
void print_pools_table(const struct pools *pools);
void print_status_json(const struct status *status);
void print_pools_json(const struct pools *pools);

#endif /* DDCTL_H */
