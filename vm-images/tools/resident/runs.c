// SPDX-License-Identifier: GPL-2.0
/*
 * Lists of ranges.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "resident.h"

void add_run(struct runs *runs, uint64_t start, uint64_t end)
{
	if (start >= end)
		return;
	if (runs->count && runs->run[runs->count - 1].end == start) {
		runs->run[runs->count - 1].end = end;
		return;
	}
	if (runs->count == runs->room) {
		runs->room = 2 * runs->room + 64;
		runs->run = reallocarray(runs->run, runs->room, sizeof(*runs->run));
		if (!runs->run)
			err(1, "reallocarray");
	}
	runs->run[runs->count++] = (struct run){ start, end };
}

static int by_start(const void *left, const void *right)
{
	const struct run *a = left, *b = right;

	return (a->start > b->start) - (a->start < b->start);
}

/* Sorts them, and joins those that touch or overlap. */
void merge_runs(struct runs *runs)
{
	struct run *last = runs->run;
	size_t i;

	if (!runs->count)
		return;
	qsort(runs->run, runs->count, sizeof(*runs->run), by_start);
	for (i = 1; i < runs->count; i++) {
		if (runs->run[i].start > last->end)
			*++last = runs->run[i];
		else if (runs->run[i].end > last->end)
			last->end = runs->run[i].end;
	}
	runs->count = last - runs->run + 1;
}

void print_runs(const char *kind, struct runs *runs)
{
	size_t i;

	merge_runs(runs);
	for (i = 0; i < runs->count; i++)
		printf("%s %" PRIu64 " %" PRIu64 "\n", kind, runs->run[i].start, runs->run[i].end);
}
