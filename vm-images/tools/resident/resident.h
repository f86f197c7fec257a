/* SPDX-License-Identifier: GPL-2.0 */
#ifndef RESIDENT_H
#define RESIDENT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Up to but not including @end */
struct run {
	uint64_t start, end;
};

struct runs {
	struct run *run;
	size_t count, room;
};

/* runs.c */
void add_run(struct runs *runs, uint64_t start, uint64_t end);
void merge_runs(struct runs *runs);
void print_runs(const char *kind, struct runs *runs);

/* pages.c */
void find_cached(int fd, uint64_t size, const char *name, struct runs *cached);
void find_buffered(int fd, uint64_t size, const char *name, struct runs *cached);

/* mapped.c */
void find_mapped(dev_t device);
bool is_mapped(ino_t inode);

/* tree.c */
void list_tree(const char *path);

#endif /* RESIDENT_H */
