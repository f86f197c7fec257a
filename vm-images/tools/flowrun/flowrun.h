/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FLOWRUN_H
#define FLOWRUN_H

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE		4096
#define MIB		(1 << 20)
#define NS_PER_S	1000000000LL
#define NAME_SIZE	128
#define PATH_SIZE	512
#define MAX_HANDLES	128

#define ARRAY_SIZE(array)	(sizeof(array) / sizeof(*(array)))

/* main.c */

_Noreturn void fail(const char *format, ...);
void *allocate(size_t count, size_t size);

/* random.c */

/* base + a random part whose mean is spread, rounded, then kept within low and high */
struct sizes {
	double base, spread;
	double shape;		/* of a gamma distribution, or 0 for a uniform one */
	double round, low, high;
};

/* SplitMix64 */
static inline uint64_t mix(uint64_t key, uint64_t number)
{
	uint64_t x = key + (number + 1) * 0x9e3779b97f4a7c15;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return x ^ x >> 31;
}

uint64_t mix_text(uint64_t key, const char *text);
uint64_t random_below(uint64_t *state, uint64_t limit);
off_t random_size(uint64_t *state, const struct sizes *sizes);

/* content.c */

void content_make(uint64_t key, off_t offset, unsigned char *data, size_t length);
off_t content_check(uint64_t key, off_t offset, const unsigned char *data, size_t length,
		    bool holes);
void content_write(const char *path, int flags, uint64_t key, off_t size);
void content_replace_all(uint64_t seed);

/* fileset.c */

struct entry {
	off_t size;		/* as planned */
	atomic_long length;	/* what has been written, at least */
	uint32_t generation;	/* how often it has been created anew */
	uint32_t opened;
	bool exists;
	bool busy;		/* a thread is opening, creating or deleting it */
	bool leaving;		/* it is busy with being deleted */
	atomic_bool holes;
};

struct fileset {
	char name[NAME_SIZE];
	long count, present, width;
	int access;		/* O_RDONLY, O_WRONLY or O_RDWR */
	struct sizes sizes;

	uint64_t key;
	pthread_mutex_t lock;	/* of what follows, and the entries' plain members */
	pthread_cond_t released;
	struct entry *entries;
	long rotor[2];		/* by entry.exists */
};

enum wanted {
	ABSENT,
	PRESENT,
	CLOSED,			/* present, and open nowhere unless all are */
};

void fileset_lay_out(struct fileset *set, uint64_t seed, bool create);
void fileset_path(const struct fileset *set, const struct entry *entry, char path[PATH_SIZE]);
uint64_t fileset_key(const struct fileset *set, const struct entry *entry);
struct entry *fileset_take_next(struct fileset *set, enum wanted wanted);
void fileset_take(struct fileset *set, struct entry *entry);
void fileset_release(struct fileset *set, struct entry *entry, bool exists, int opened);

/* plan.c */

struct worker;
struct step;

struct flowop {
	const char *name;
	void (*run)(struct worker *worker, const struct step *step);
};

struct step {
	const struct flowop *flowop;
	char name[NAME_SIZE];
	struct fileset *set;
	int fd, srcfd;
	int target;		/* the step that a limit watches, or -1 for its whole process */
	long iters, iosize, workingset, value;
	int random, direct, sync, no_readahead;
};

struct thread {
	int process, instances;
	long memsize;
	struct step *steps;
	int step_count;
};

struct plan {
	long rate;		/* events a second, or 0 for no limit */
	struct fileset *sets;
	struct thread *threads;
	int set_count, thread_count, process_count;
};

extern struct plan plan;

void plan_read(const char *path);

/* gate.c */

int64_t gate_now(void);
void gate_init(int workers);
int64_t gate_open(void);
int64_t gate_close(void);
void gate_pass(void);
void gate_sleep_until(int64_t when);
void gate_spend(double events);

/* worker.c */

/* Each power of two of nanoseconds is split into 2^PRECISION buckets. */
#define PRECISION	5
#define BUCKETS		((64 - PRECISION + 1) << PRECISION)

struct amount {
	_Atomic uint64_t ops, bytes;
};

struct tally {
	struct amount done;	/* since the program started */
	uint64_t charged;	/* of a limit: what it has paid for */
	uint64_t ops, bytes, ns;	/* in this window */
};

struct handle {
	int fd;			/* or -1 */
	/* These two stay after the file is closed, for deletefile and writewholefile. */
	struct fileset *set;
	struct entry *entry;
	uint64_t key;
	off_t position;
};

struct worker {
	const struct thread *thread;
	struct amount *process;
	uint64_t random;
	unsigned char *memory;
	int64_t began;
	struct handle handles[MAX_HANDLES];
	struct tally *tallies;	/* by step */
	uint64_t latencies[BUCKETS];
};

void workers_start(uint64_t seed);
void workers_run(double seconds);
void op_begin(struct worker *worker);
void op_end(struct worker *worker, const struct step *step, uint64_t bytes);

/* flowops.c */

const struct flowop *flowop_named(const char *name);

#endif
