/* SPDX-License-Identifier: GPL-2.0 */
#ifndef FSCHECK_H
#define FSCHECK_H

#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

#define PAGE		4096
#define MAX_FILES	16
#define MAX_FILE_SIZE	(64 << 20)
#define MAX_PROCESSES	16
#define UNLIMITED	UINT64_MAX

#define ARRAY_SIZE(array)	(sizeof(array) / sizeof(*(array)))
#define round_down(x, unit)	((x) / (unit) * (unit))

enum status { PASSED, FAILED, BAD_USAGE, UNSUPPORTED };

/* options.c */

struct options {
	uint64_t seed;
	uint64_t operations;
	double seconds;
	int patience;
	int processes;
	int files;
	off_t file_size;
	const char *folder;
	const char *remount;
	const char *cgroup;
	const char *skip;
	bool trace;
};

extern struct options options;

void parse_options(int argc, char **argv);
void print_command(FILE *out, uint64_t operations);

/* operations.c */

enum kind {
	READ, READ_NOWAIT, DIRECT_READ, AIO_READ, URING_READ, SPLICE_READ,
	MMAP_READ, MMAP_READ_RANDOM, MMAP_READ_KEPT,
	WRITE, DIRECT_WRITE, AIO_WRITE, SPLICE_WRITE,
	MMAP_WRITE, MMAP_WRITE_RANDOM, MMAP_WRITE_KEPT,
	SENDFILE, COPY_FILE_RANGE, CLONE, DEDUPE, EXCHANGE_RANGE, EXCHANGE_FILES,
	TRUNCATE, ALLOCATE, ALLOCATE_KEEP_SIZE, PUNCH, ZERO, ZERO_KEEP_SIZE,
	COLLAPSE, INSERT, UNSHARE,
	RENAME, RENAME_OVER, RECREATE, REMOUNT,
	FSYNC, READAHEAD, DONTNEED, PAGEOUT, PAGEOUT_FILE, RECLAIM,
	KINDS
};

/* Where an operation's range may lie, and what becomes of the file's size. */
enum shape {
	ANYWHERE,	/* even past the end, which stays */
	INSIDE,		/* before the end */
	EXTENDING,	/* the end moves up to cover it */
	RESIZING,	/* between the old end and the new */
	REMOVED,	/* what follows it moves down */
	INSERTED,	/* what follows it moves up */
	/* From here on, the range is not chosen. */
	WHOLE,		/* all of the file */
	RENEWED,	/* all of the file, which gets any size */
	SWAPPED,	/* all of two files, which trade sizes */
	REPLACED,	/* all of two files: the first gets the second's size, and that none */
};

enum alignment { BYTES, SECTORS, BLOCKS };

/* What an operation does to a file, which decides what may run beside it. */
enum access {
	UNUSED,
	HINTS,		/* moves pages in or out of the cache, and changes no byte */
	READS,
	WRITES,
	WRITES_DIRECT,
	RENAMES,	/* the name leads to another inode afterwards */
};

enum mapping { FRESH, FRESH_RANDOM, KEPT };

#define MAX_WEIGHT	32

struct op;

struct op_type {
	const char *name;
	void (*run)(const struct op *op);
	int weight;		/* how often it is chosen, up to MAX_WEIGHT */
	enum shape shape;
	enum access access;
	enum access other_access;
	enum alignment alignment;
	int mode;		/* for run() */
	bool optional;		/* a file system or a kernel may lack it */
	bool uncached;		/* it reads past the page cache */
};

struct op {
	uint64_t number;	/* from 1 */
	enum kind kind;
	int process;
	uint32_t dice;		/* for choices that do not affect the outcome */
	off_t length;
	/* The file that it acts on, and the source or the partner if it has one. */
	struct side {
		int file;
		off_t offset;
		off_t size;
		off_t new_size;
	} main, other;
};

enum availability { AVAILABLE, SKIPPED, LACKING };

extern const struct op_type op_types[KINDS];
extern enum availability availability[KINDS];

static inline const struct op_type *type_of(const struct op *op)
{
	return &op_types[op->kind];
}

void derive_sizes(struct op *op);
void print_op(FILE *out, const struct op *op);

/* plan.c */

struct plan {
	uint64_t random;
	uint64_t planned, taken, scenes;
	off_t sizes[MAX_FILES];
	struct side focus;
	struct op scene[16];
	unsigned char deck[KINDS * MAX_WEIGHT];
	int cards;
};

void plan_start(struct plan *plan);
struct op plan_next(struct plan *plan);

/* order.c */

/* How far ahead of the slowest process the others may run, for each of them. */
#define RUN_AHEAD	16

/* The bytes on which an operation depends.  One that depends on the size has no end. */
struct claim {
	int file;
	enum access access;
	off_t start, end;
	bool dirties;
};

#define NO_END	INT64_MAX

int claims_of(const struct op *op, struct claim claims[2]);
void order_init(void);
bool order_enter(const struct op *op);
void order_note(const struct op *op);
void order_leave(int process);
void order_stop(void);
int order_slowest(void);

/* stamp.c */

struct stamp {
	uint64_t number;
	int file;
	off_t offset;
};

void *stamp_data(const struct op *op);
bool stamp_decode(const unsigned char *data, off_t length, off_t at, struct stamp *stamp);

/* model.c */

void model_init(void);
unsigned char *model_at(int file, off_t offset);
off_t model_size(int file);
void model_write(const struct op *op, const void *data);
void model_swap(const struct op *op);
void model_resize(const struct side *side);
void model_clear(int file);
void compare_bytes(int file, off_t offset, const unsigned char *data, off_t length);
void compare_read(const struct op *op, off_t got);
void compare_size(int file);

/* files.c */

extern off_t block_size, sector_size;
/* As large as a file, and aligned for direct I/O. */
extern unsigned char *buffer;

void *allocate(size_t size, int sharing);
void files_init(void);
void files_remove(void);
const char *files_folder(void);
const char *path_of(int file);
void create_file(int file, off_t size);
int buffered_fd(int file);
int direct_fd(int file);
unsigned char *map_file(int file, off_t offset, off_t length);
unsigned char *kept_mapping(int file, bool create);
void close_file(int file);
void *blank_buffer(const struct op *op);

/* worker.c */

void perform(const struct op *op);
void work(int process);
void read_everything(int unused);

/* supervise.c */

void supervise_init(void);
enum status supervise(void (*job)(int), int first, int count, double seconds);

/* probe.c */

#define PROBE_BLOCKS	8

extern bool probing;

enum status probe(void);

/* report.c */

struct tally {
	_Atomic uint64_t done[KINDS];
	_Atomic uint64_t bytes_compared;
	/* By process: the operation that it began last. */
	_Atomic uint64_t running[MAX_PROCESSES];
	/* What is going on, when it is not the plan. */
	const char *stage;
	enum kind probed;
};

extern struct tally *tally;
extern int this_process;

void report_init(void);
uint64_t operations_done(void);
uint64_t newest_operation(void);
FILE *begin_failure(int process);
FILE *begin_mismatch(int file, off_t offset);
_Noreturn void end_failure(FILE *out);
long must(long result, const char *call);
void must_move(long result, off_t length, const char *call);
void print_origin(FILE *out, const unsigned char *data, off_t length, off_t at);
void print_report(enum status status);

#define fail(format, ...)					\
	do {							\
		FILE *account = begin_failure(this_process);	\
								\
		fprintf(account, format "\n", ##__VA_ARGS__);	\
		end_failure(account);				\
	} while (0)

/* The operations: io.c, async.c, extents.c, names.c and cache.c */

void op_read(const struct op *op);
void op_read_nowait(const struct op *op);
void op_direct_read(const struct op *op);
void op_splice_read(const struct op *op);
void op_mmap_read(const struct op *op);
void op_write(const struct op *op);
void op_direct_write(const struct op *op);
void op_splice_write(const struct op *op);
void op_mmap_write(const struct op *op);
void op_sendfile(const struct op *op);
void op_copy_file_range(const struct op *op);

void op_aio_read(const struct op *op);
void op_aio_write(const struct op *op);
void op_uring_read(const struct op *op);

void op_truncate(const struct op *op);
void op_fallocate(const struct op *op);
void op_clone(const struct op *op);
void op_dedupe(const struct op *op);
void op_exchange(const struct op *op);

void op_rename(const struct op *op);
void op_rename_over(const struct op *op);
void op_recreate(const struct op *op);
void op_remount(const struct op *op);
void find_mount_point(void);

void advise(int fd, off_t offset, off_t length, int advice);
void op_fsync(const struct op *op);
void op_fadvise(const struct op *op);
void op_pageout(const struct op *op);
void op_reclaim(const struct op *op);
void join_cgroup(void);

#endif
