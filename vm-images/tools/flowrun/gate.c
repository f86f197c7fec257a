// SPDX-License-Identifier: GPL-2.0
/*
 * Workers run while the gate is open, and wait in place while it is closed, so
 * a measurement goes on exactly where the warm-up stopped.  Their clock stands
 * still meanwhile: no latency, delay or rate includes the wait.
 */
#include "flowrun.h"

#include <time.h>

/* How long an event that nobody has used stays good. */
#define BACKLOG_NS	(5 * NS_PER_S)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t moved = PTHREAD_COND_INITIALIZER;
static pthread_cond_t arrived = PTHREAD_COND_INITIALIZER;
static _Atomic bool is_open;
static int worker_count, waiting;
static int64_t closed_at;	/* on the workers' clock */
static int64_t origin;		/* of that clock, on CLOCK_MONOTONIC */
static double spent_until;	/* the events up to this time are used */

int64_t gate_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec - origin;
}

/* Return the time, which is still that of the closing. */
int64_t gate_open(void)
{
	pthread_mutex_lock(&lock);
	origin += gate_now() - closed_at;
	is_open = true;
	pthread_cond_broadcast(&moved);
	pthread_mutex_unlock(&lock);
	return closed_at;
}

/* Wait until every worker does, and return the time. */
int64_t gate_close(void)
{
	pthread_mutex_lock(&lock);
	is_open = false;
	pthread_cond_broadcast(&moved);
	while (waiting < worker_count)
		pthread_cond_wait(&arrived, &lock);
	closed_at = gate_now();
	pthread_mutex_unlock(&lock);
	return closed_at;
}

/* Wait until this many workers have come to the gate, and set their clock to 0. */
void gate_init(int workers)
{
	worker_count = workers;
	gate_close();
	closed_at = 0;
}

static void wait_while_closed(void)
{
	if (is_open)
		return;
	waiting++;
	pthread_cond_signal(&arrived);
	while (!is_open)
		pthread_cond_wait(&moved, &lock);
	waiting--;
}

/* The caller must have no file busy. */
void gate_pass(void)
{
	if (is_open)
		return;
	pthread_mutex_lock(&lock);
	wait_while_closed();
	pthread_mutex_unlock(&lock);
}

void gate_sleep_until(int64_t when)
{
	pthread_mutex_lock(&lock);
	for (wait_while_closed(); gate_now() < when; wait_while_closed()) {
		struct timespec until = { (origin + when) / NS_PER_S, (origin + when) % NS_PER_S };

		pthread_cond_clockwait(&moved, &lock, CLOCK_MONOTONIC, &until);
	}
	pthread_mutex_unlock(&lock);
}

/* Wait for events, which all workers draw from one source. */
void gate_spend(double events)
{
	int64_t when;

	pthread_mutex_lock(&lock);
	spent_until = MAX(spent_until, gate_now() - BACKLOG_NS) + events * NS_PER_S / plan.rate;
	when = MIN(spent_until, INT64_MAX / 2);
	pthread_mutex_unlock(&lock);
	gate_sleep_until(when);
}
