// SPDX-License-Identifier: GPL-2.0
/*
 * Lets several processes work through one sequence of operations.
 *
 * An operation waits for each earlier one that it conflicts with, and for no
 * other.  That is a range lock which is granted in the order of the plan, so
 * every read has one right answer: the same in each run, and with any number of
 * processes.  Reclaim, readahead and writeback change no byte, so they wait
 * for nothing but their file to exist.
 */
#include "fscheck.h"

#include <pthread.h>

static struct {
	pthread_mutex_t lock;
	pthread_cond_t moved;
	/* By process: it has dealt with every operation before this one. */
	_Atomic uint64_t position[MAX_PROCESSES];
	uint64_t last;
	atomic_bool stopping;
} *shared;

static struct op recent[RUN_AHEAD * MAX_PROCESSES];

static uint64_t window(void)
{
	return RUN_AHEAD * (options.processes - 1);
}

static struct claim claim_of(const struct op *op, const struct side *side, enum access access)
{
	struct claim claim = { side->file, access, side->offset, side->offset + op->length };
	bool resizes = side->new_size != side->size;

	/* These direct writes may zero the rest of a block, or all be done, in the page cache. */
	claim.dirties = access == WRITES ||
			(access == WRITES_DIRECT &&
			 (resizes || claim.start % block_size || claim.end % block_size));
	if (resizes || claim.end >= side->size) {
		claim.start = MIN(claim.start, side->size);
		claim.end = NO_END;
	}
	return claim;
}

int claims_of(const struct op *op, struct claim claims[2])
{
	const struct op_type *type = type_of(op);
	int count = 0;

	if (type->access != UNUSED)
		claims[count++] = claim_of(op, &op->main, type->access);
	if (type->other_access != UNUSED)
		claims[count++] = claim_of(op, &op->other, type->other_access);
	return count;
}

static bool claims_conflict(const struct claim *a, const struct claim *b)
{
	if (a->file != b->file)
		return false;
	if (a->access == RENAMES || b->access == RENAMES)
		return true;
	if (a->access == HINTS || b->access == HINTS || (a->access == READS && b->access == READS))
		return false;
	/*
	 * Linux leaves the result undefined if a folio is dirtied during a
	 * direct write to any part of it, and a folio may span the file.
	 */
	if ((a->access == WRITES_DIRECT && b->dirties) ||
	    (b->access == WRITES_DIRECT && a->dirties))
		return true;
	return a->start < b->end && b->start < a->end;
}

static bool conflict(const struct op *a, const struct op *b)
{
	struct claim of_a[2], of_b[2];
	int count_a = claims_of(a, of_a), count_b = claims_of(b, of_b);

	for (int i = 0; i < count_a; i++)
		for (int j = 0; j < count_b; j++)
			if (claims_conflict(&of_a[i], &of_b[j]))
				return true;
	return a->kind == REMOUNT || b->kind == REMOUNT;
}

/* The position that another process must reach before the operation begins. */
static uint64_t awaited(const struct op *op, int process)
{
	uint64_t oldest = op->number > window() ? op->number - window() : 1;

	/* It closes its descriptors as it passes. */
	if (op->kind == REMOUNT || type_of(op)->access == RENAMES)
		return op->number;

	for (uint64_t number = op->number - 1; number >= oldest; number--) {
		const struct op *earlier = &recent[number % ARRAY_SIZE(recent)];

		if (earlier->process == process && conflict(op, earlier))
			return number + 1;
	}
	return oldest;
}

/* Every process notes every operation, whoever performs it. */
void order_note(const struct op *op)
{
	recent[op->number % ARRAY_SIZE(recent)] = *op;
}

static void move_to(int process, uint64_t position)
{
	shared->position[process] = position;
	pthread_cond_broadcast(&shared->moved);
}

/* Wait for the operation's turn.  Returns false if the run ends before it. */
bool order_enter(const struct op *op)
{
	bool wanted;

	pthread_mutex_lock(&shared->lock);
	move_to(op->process, op->number);
	/* Nobody is further on than this, so a run is always a whole prefix of the plan. */
	if (shared->stopping)
		shared->last = MIN(shared->last, op->number + window());

	for (int process = 0; process < options.processes; process++) {
		uint64_t position = process == op->process ? 0 : awaited(op, process);

		while (shared->position[process] < position)
			pthread_cond_wait(&shared->moved, &shared->lock);
	}
	wanted = op->number <= shared->last;
	pthread_mutex_unlock(&shared->lock);
	return wanted;
}

void order_leave(int process)
{
	pthread_mutex_lock(&shared->lock);
	move_to(process, UNLIMITED);
	pthread_mutex_unlock(&shared->lock);
}

/* This and the next take no lock, since its holder may have been killed. */
void order_stop(void)
{
	shared->stopping = true;
}

/* The process that is furthest behind, which waits for no other. */
int order_slowest(void)
{
	int slowest = 0;

	for (int process = 1; process < options.processes; process++)
		if (shared->position[process] < shared->position[slowest])
			slowest = process;
	return slowest;
}

void order_init(void)
{
	pthread_mutexattr_t lock;
	pthread_condattr_t moved;

	shared = allocate(sizeof(*shared), MAP_SHARED);
	shared->last = options.operations;

	pthread_mutexattr_init(&lock);
	pthread_mutexattr_setpshared(&lock, PTHREAD_PROCESS_SHARED);
	pthread_mutex_init(&shared->lock, &lock);
	pthread_condattr_init(&moved);
	pthread_condattr_setpshared(&moved, PTHREAD_PROCESS_SHARED);
	pthread_cond_init(&shared->moved, &moved);
}
