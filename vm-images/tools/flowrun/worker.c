// SPDX-License-Identifier: GPL-2.0
/* The threads, which loop over their steps, and the report of what they did. */
#include "flowrun.h"

#include <sys/mman.h>
#include <time.h>

#define STACK_SIZE	(128 << 10)

static struct worker *workers;
static int worker_count;
static struct amount *processes;

static int bucket_of(uint64_t ns)
{
	int shift = 63 - __builtin_clzll(ns | 1 << PRECISION) - PRECISION;

	return (shift << PRECISION) + (ns >> shift);
}

/* The longest time that falls in a bucket. */
static uint64_t bound_of(int bucket)
{
	int shift = MAX((bucket >> PRECISION) - 1, 0);

	return ((uint64_t)(bucket - (shift << PRECISION) + 1) << shift) - 1;
}

void op_begin(struct worker *worker)
{
	worker->began = gate_now();
}

void op_end(struct worker *worker, const struct step *step, uint64_t bytes)
{
	struct tally *tally = &worker->tallies[step - worker->thread->steps];
	uint64_t ns = gate_now() - worker->began;

	worker->latencies[bucket_of(ns)]++;
	tally->ops++;
	tally->bytes += bytes;
	tally->ns += ns;
	tally->done.ops++;
	tally->done.bytes += bytes;
	worker->process->ops++;
	worker->process->bytes += bytes;
}

/* A thread's memsize is all touched, since it is meant to compete with the cache. */
static unsigned char *map_memory(const struct thread *thread)
{
	long size = MAX(thread->memsize, PAGE);
	unsigned char *memory;

	for (int i = 0; i < thread->step_count; i++)
		size = MAX(size, thread->steps[i].iosize);
	memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (memory == MAP_FAILED)
		fail("%ld bytes for a thread: %m", size);
	for (long at = 0; at < thread->memsize; at += PAGE)
		memory[at] = 1;
	return memory;
}

static void *work(void *argument)
{
	struct worker *worker = argument;
	const struct thread *thread = worker->thread;

	for (int i = 0;; i = (i + 1) % thread->step_count) {
		const struct step *step = &thread->steps[i];

		gate_pass();
		for (long turn = 0; turn < step->iters; turn++) {
			step->flowop->run(worker, step);
			gate_pass();
		}
	}
	return NULL;
}

static void start(struct worker *worker, const struct thread *thread, uint64_t seed)
{
	pthread_attr_t attributes;
	pthread_t id;

	worker->thread = thread;
	worker->process = &processes[thread->process];
	worker->random = mix(seed, worker - workers);
	worker->memory = map_memory(thread);
	worker->tallies = allocate(thread->step_count, sizeof(*worker->tallies));
	for (int i = 0; i < MAX_HANDLES; i++)
		worker->handles[i].fd = -1;
	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, STACK_SIZE);
	errno = pthread_create(&id, &attributes, work, worker);
	if (errno)
		fail("starting a thread: %m");
	pthread_attr_destroy(&attributes);
}

void workers_start(uint64_t seed)
{
	struct worker *next;

	for (int i = 0; i < plan.thread_count; i++)
		worker_count += plan.threads[i].instances;
	workers = allocate(worker_count, sizeof(*workers));
	processes = allocate(plan.process_count, sizeof(*processes));
	next = workers;
	for (int i = 0; i < plan.thread_count; i++)
		for (int copy = 0; copy < plan.threads[i].instances; copy++)
			start(next++, &plan.threads[i], seed);
	gate_init(worker_count);
}

static uint64_t ops_so_far(void)
{
	uint64_t ops = 0;

	for (int i = 0; i < plan.process_count; i++)
		ops += processes[i].ops;
	return ops;
}

static uint64_t take(uint64_t *counter)
{
	uint64_t value = *counter;

	/* Most buckets are never used, and their pages stay untouched. */
	if (value)
		*counter = 0;
	return value;
}

static void report_steps(struct worker *first, const struct thread *thread)
{
	for (int i = 0; i < thread->step_count; i++) {
		uint64_t ops = 0, bytes = 0, ns = 0;

		for (struct worker *worker = first; worker < first + thread->instances; worker++) {
			ops += take(&worker->tallies[i].ops);
			bytes += take(&worker->tallies[i].bytes);
			ns += take(&worker->tallies[i].ns);
		}
		if (ops)
			printf("flowop %s %s %" PRIu64 " ops %" PRIu64 " bytes %" PRIu64 " ns\n",
			       thread->steps[i].flowop->name, thread->steps[i].name,
			       ops, bytes, ns);
	}
}

static void report(void)
{
	struct worker *first = workers;

	for (int i = 0; i < plan.thread_count; i++) {
		report_steps(first, &plan.threads[i]);
		first += plan.threads[i].instances;
	}
	for (int bucket = 0; bucket < BUCKETS; bucket++) {
		uint64_t ops = 0;

		for (int i = 0; i < worker_count; i++)
			ops += take(&workers[i].latencies[bucket]);
		if (ops)
			printf("latency %" PRIu64 " ns %" PRIu64 " ops\n", bound_of(bucket), ops);
	}
}

static void sleep_until(int64_t when)
{
	for (int64_t left = when - gate_now(); left > 0; left = when - gate_now())
		nanosleep(&(struct timespec){ left / NS_PER_S, left % NS_PER_S }, NULL);
}

/* The window ends when the system calls that were under way at its deadline have returned. */
void workers_run(double seconds)
{
	uint64_t before = ops_so_far();
	int64_t began, length = seconds * NS_PER_S, elapsed;

	began = gate_open();
	for (int64_t tick = NS_PER_S; tick < length; tick = roundup(elapsed + 1, NS_PER_S)) {
		sleep_until(began + tick);
		elapsed = gate_now() - began;
		printf("progress %" PRId64 " ns %" PRIu64 " ops\n", elapsed, ops_so_far() - before);
	}
	sleep_until(began + length);
	elapsed = gate_close() - began;
	report();
	printf("total %" PRId64 " ns %" PRIu64 " ops\n", elapsed, ops_so_far() - before);
}
