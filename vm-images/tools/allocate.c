// SPDX-License-Identifier: GPL-2.0
/*
 * Allocate memory a chunk at a time, and print how long each chunk took.
 *
 *   allocate CHUNKS CHUNK_SIZE MILLISECONDS SEED
 *
 * The chunks are spread evenly over that time, and all are kept until the end.
 * Each is mapped and has one word written in every page, so that its time is
 * the kernel's and not that of filling it.  Every byte is checked at the end.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "arguments.h"

#define NS_PER_S	UINT64_C(1000000000)
#define MAX_CHUNKS	(1 << 24)
#define MAX_CHUNK_SIZE	(1 << 30)
#define MAX_MS		(7 * 24 * 3600 * 1000)

struct chunk {
	uint64_t *words;
	uint64_t ended_ns;
	uint64_t took_ns;
};

static uint64_t chunk_words, page_words, seed;

static void bad_arguments(void)
{
	errx(2, "usage: allocate CHUNKS CHUNK_SIZE MILLISECONDS SEED");
}

static uint64_t now_ns(void)
{
	struct timespec now;

	if (clock_gettime(CLOCK_MONOTONIC, &now))
		err(1, "clock_gettime");
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static void sleep_until(uint64_t ns)
{
	struct timespec then = { ns / NS_PER_S, ns % NS_PER_S };

	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &then, NULL) == EINTR)
		continue;
}

/* Never 0, and different for every page of a run. */
static uint64_t stamp(uint64_t chunk, uint64_t word)
{
	return (seed + chunk * chunk_words + word) * 2 + 1;
}

static uint64_t *take(uint64_t chunk)
{
	uint64_t *words = mmap(NULL, chunk_words * sizeof(*words), PROT_READ | PROT_WRITE,
			       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	uint64_t word;

	if (words == MAP_FAILED)
		err(1, "chunk %" PRIu64, chunk);
	for (word = 0; word < chunk_words; word += page_words)
		words[word] = stamp(chunk, word);
	return words;
}

static void check(uint64_t chunk, const uint64_t *words)
{
	uint64_t page, word, wrong;

	for (page = 0; page < chunk_words; page += page_words) {
		wrong = words[page] ^ stamp(chunk, page);
		for (word = page + 1; word < page + page_words; word++)
			wrong |= words[word];
		if (wrong)
			errx(1, "page %" PRIu64 " of chunk %" PRIu64 " has wrong contents",
			     page / page_words, chunk);
	}
}

int main(int argc, char **argv)
{
	uint64_t page_size = sysconf(_SC_PAGESIZE);
	uint64_t count, size, step_ns, began, start, i;
	struct chunk *chunks;

	if (argc != 5)
		bad_arguments();
	count = number(argv[1], 1, MAX_CHUNKS);
	size = number(argv[2], 1, MAX_CHUNK_SIZE);
	step_ns = number(argv[3], 0, MAX_MS) * 1000000 / count;
	seed = number(argv[4], 0, UINT64_MAX);
	if (size % page_size)
		errx(2, "a chunk is whole pages, of %" PRIu64 " bytes", page_size);
	chunk_words = size / sizeof(uint64_t);
	page_words = page_size / sizeof(uint64_t);
	chunks = calloc(count, sizeof(*chunks));
	if (!chunks)
		err(1, "calloc");

	began = now_ns();
	for (i = 0; i < count; i++) {
		sleep_until(began + i * step_ns);
		start = now_ns();
		chunks[i].words = take(i);
		chunks[i].took_ns = now_ns() - start;
		chunks[i].ended_ns = start + chunks[i].took_ns - began;
	}
	for (i = 0; i < count; i++)
		check(i, chunks[i].words);
	for (i = 0; i < count; i++)
		munmap(chunks[i].words, size);

	for (i = 0; i < count; i++)
		printf("chunk %" PRIu64 " %" PRIu64 "\n", chunks[i].ended_ns, chunks[i].took_ns);
	printf("checked %" PRIu64 "\n", count);
	if (fflush(stdout))
		err(1, "standard output");
	return 0;
}
