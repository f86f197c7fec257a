/* SPDX-License-Identifier: GPL-2.0 */
#ifndef CACOLCTL_H
#define CACOLCTL_H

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

#define PROC	ROOT "/proc"
#define LISTING	PROC "/cacol"
#define DEVICE	ROOT "/dev/cacol"
#define SYSFS	ROOT "/sys/kernel/mm/cacol"

static inline bool same_file(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

/* process.c */
struct process {
	pid_t pid;
	int pidfd;
};

/* A file that a process has open for I/O.  A list ends with a NULL @link. */
struct descriptor {
	const char *link, *target;
	struct stat file;
	bool direct;
};

struct process open_process(const char *pid);
void need_alive(const struct process *process);
const struct descriptor *list_descriptors(const struct process *process);

/* name.c */
const char *process_name(pid_t pid);
const char *described(pid_t pid);

/* kernel.c.  The requests return 0 or an errno. */
#define ALL_IMAGES	(-1)

char *read_file(const char *path, size_t *length);
_Noreturn void cannot_use(const char *path);
void open_device(void);
int request_register(const struct process *process, int fd, bool shared);
int request_unregister(const struct process *process, int fd);

/* listing.c */
struct usage {
	long long cached_bytes, hits, misses, evictions, metadata_bytes;
};

/* A line of /proc/cacol.  A list ends with a NULL @path. */
struct registration {
	const char *path;
	pid_t pid;
	bool shared;
	struct usage usage;
	long long floor_bytes, idle_ms;
};

const struct registration *read_listing(void);

/* register.c and unregister.c */
void register_images(const struct process *process, char **paths, bool shared);
void undo_registrations(void);
void unregister_images(const struct process *process, char **paths);

/* status.c */
struct vm_status {
	const char *name;
	pid_t pid;
	const struct registration *images;	/* the first of @nr_images, of either kind */
	int nr_images;
	struct usage usage;			/* this and the rest are of the private ones */
	long long floor_bytes, idle_ms;		/* 0 and -1 if there are none */
};

struct shared_status {
	const struct registration *image;
	pid_t *pids;
	int nr_pids;
};

struct status {
	struct vm_status *vms;		/* each list ends with a NULL first field */
	struct shared_status *shared;
	struct usage totals;
	long long max_metadata_bytes, dropped, drops_missed;
};

void read_status(struct status *status);

/* table.c and json.c */
void print_table(const struct status *status);
void print_json(const struct status *status);

#endif /* CACOLCTL_H */
