// SPDX-License-Identifier: GPL-2.0
/*
 * Count where the kernel spends its time.
 *
 *   profile HERTZ FILE
 *
 * Print the id of a background process that samples every CPU, by a timer and
 * so without a PMU.  On SIGTERM it writes "SAMPLES SYMBOL" lines to FILE, a
 * line for each address, and "SAMPLES [user]" and "SAMPLES [lost]".  FILE is
 * locked until it is whole.
 *
 * The guest may be small, so the memory that this takes does not grow with the
 * length of a run, and the kernel's symbols are never held.
 */
#define _GNU_SOURCE
#include <inttypes.h>
#include <linux/perf_event.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "arguments.h"

#define MAX_CPUS	1024
#define MAX_HERTZ	1000
#define PAGE		4096
/* Two seconds at the highest rate.  It is emptied each second. */
#define RING		(8 * PAGE)
#define SLOT_BITS	14
#define SLOTS		(1 << SLOT_BITS)
#define PROBES		64

struct place {
	uint64_t address;
	uint64_t samples;
};

struct symbol {
	uint64_t address;
	char *name;
};

static struct perf_event_mmap_page *rings[MAX_CPUS];
static int events[MAX_CPUS], nr_events;
static struct place places[SLOTS];
static uint64_t user, lost;

static void bad_arguments(void)
{
	errx(2, "usage: profile HERTZ FILE");
}

static void open_events(uint64_t hertz)
{
	struct perf_event_attr attr = {
		.type = PERF_TYPE_SOFTWARE,
		.size = sizeof(attr),
		.config = PERF_COUNT_SW_CPU_CLOCK,
		.sample_period = 1000000000 / hertz,
		.sample_type = PERF_SAMPLE_IP,
	};
	long cpus = sysconf(_SC_NPROCESSORS_CONF);

	for (int cpu = 0; cpu < cpus && cpu < MAX_CPUS; cpu++) {
		int fd = syscall(SYS_perf_event_open, &attr, -1, cpu, -1, 0);

		/* The CPU is offline. */
		if (fd < 0 && errno == ENODEV)
			continue;
		if (fd < 0)
			err(1, "perf_event_open");
		events[nr_events++] = fd;
	}
}

/* A child does not inherit these mappings. */
static void map_rings(void)
{
	for (int i = 0; i < nr_events; i++) {
		rings[i] = mmap(NULL, PAGE + RING, PROT_READ | PROT_WRITE, MAP_SHARED,
				events[i], 0);
		if (rings[i] == MAP_FAILED)
			err(1, "mmap");
	}
}

static void count(uint64_t address)
{
	uint64_t slot = address * 0x9e3779b97f4a7c15 >> (64 - SLOT_BITS);

	for (int probe = 0; probe < PROBES; probe++) {
		struct place *place = &places[(slot + probe) % SLOTS];

		if (!place->samples || place->address == address) {
			place->address = address;
			place->samples++;
			return;
		}
	}
	lost++;
}

/* Records are made of whole words, so no word straddles the end of the ring. */
static void *word(struct perf_event_mmap_page *ring, uint64_t offset)
{
	return (char *)ring + PAGE + offset % RING;
}

static void drain(struct perf_event_mmap_page *ring)
{
	uint64_t head = __atomic_load_n(&ring->data_head, __ATOMIC_ACQUIRE);
	uint64_t tail = ring->data_tail;

	while (tail < head) {
		struct perf_event_header *header = word(ring, tail);
		int mode = header->misc & PERF_RECORD_MISC_CPUMODE_MASK;

		if (header->type == PERF_RECORD_LOST)
			lost += *(uint64_t *)word(ring, tail + 16);
		else if (header->type == PERF_RECORD_SAMPLE && mode == PERF_RECORD_MISC_KERNEL)
			count(*(uint64_t *)word(ring, tail + 8));
		else if (header->type == PERF_RECORD_SAMPLE)
			user++;
		tail += header->size;
	}
	__atomic_store_n(&ring->data_tail, tail, __ATOMIC_RELEASE);
}

static void sample_until(const sigset_t *stop)
{
	const struct timespec second = { .tv_sec = 1 };
	bool stopped;

	do {
		stopped = sigtimedwait(stop, NULL, &second) > 0;
		for (int i = 0; i < nr_events; i++) {
			if (stopped)
				ioctl(events[i], PERF_EVENT_IOC_DISABLE, 0);
			drain(rings[i]);
		}
	} while (!stopped);
}

static int by_address(const void *one, const void *other)
{
	const struct place *a = one, *b = other;

	return (a->address > b->address) - (a->address < b->address);
}

static size_t first_from(uint64_t address, size_t nr)
{
	size_t low = 0, high = nr;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (places[middle].address < address)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* For each place, find the last function that starts after the place before it. */
static void find_symbols(struct symbol *symbols, size_t nr)
{
	FILE *kallsyms = fopen("/proc/kallsyms", "r");
	char line[1024], *rest;

	while (kallsyms && fgets(line, sizeof(line), kallsyms)) {
		uint64_t address = strtoull(line, &rest, 16);
		size_t i = first_from(address, nr);

		if (i == nr || address < symbols[i].address || strlen(rest) < 4 ||
		    !strchr("tTwW", rest[1]))
			continue;
		rest[strcspn(rest, "\n")] = '\0';
		free(symbols[i].name);
		symbols[i] = (struct symbol){ address, strdup(rest + 3) };
	}
}

static void report(FILE *out)
{
	const char *name = "[unknown]";
	struct symbol *symbols;
	size_t nr = 0;

	for (size_t i = 0; i < SLOTS; i++)
		if (places[i].samples)
			places[nr++] = places[i];
	qsort(places, nr, sizeof(*places), by_address);
	symbols = calloc(nr + 1, sizeof(*symbols));
	if (!symbols)
		err(1, "calloc");
	find_symbols(symbols, nr);
	for (size_t i = 0; i < nr; i++) {
		name = symbols[i].name ?: name;
		fprintf(out, "%" PRIu64 " %s\n", places[i].samples, name);
	}
	fprintf(out, "%" PRIu64 " [user]\n%" PRIu64 " [lost]\n", user, lost);
}

int main(int argc, char **argv)
{
	sigset_t stop;
	pid_t child;
	int out;

	if (argc != 3)
		bad_arguments();
	open_events(number(argv[1], 1, MAX_HERTZ));
	out = open_file(argv[2], O_WRONLY | O_CREAT | O_TRUNC);
	if (flock(out, LOCK_EX))
		err(1, "%s", argv[2]);
	sigemptyset(&stop);
	sigaddset(&stop, SIGTERM);
	sigprocmask(SIG_BLOCK, &stop, NULL);

	child = fork();
	if (child < 0)
		err(1, "fork");
	if (child) {
		printf("%d\n", child);
		return 0;
	}
	map_rings();
	/* Whoever reads our output now knows that the sampling has begun. */
	close(STDOUT_FILENO);
	close(STDERR_FILENO);
	sample_until(&stop);
	report(fdopen(out, "w"));
	return 0;
}
