// SPDX-License-Identifier: GPL-2.0
/*
 * Hold anonymous, mapped and unmapped memory, and work on it when asked.
 *
 *   mixed FILE IDLE ANONYMOUS MAPPED UNMAPPED STALE SEED FOLDER
 *
 * The sizes are in MiB.  FILE has the last three parts, in that order, and each of
 * its words is its own number, counted from 1.  The stale part is read three times,
 * which makes it active, and then never again.  The idle part is anonymous memory
 * that is written once.
 *
 * Once all is in memory, it makes the FIFOs "answer" and "request" in FOLDER.  A
 * request is a number of milliseconds to work for.  The answer has a line "at
 * MICROSECONDS OPERATIONS" each second and at the end, and then "done".  A request
 * for 0 checks all anonymous memory instead.
 *
 * An operation takes a random page of each of the other three parts, and checks all
 * its bytes.  It also rewrites the anonymous page, so that a copy in swap is old.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "arguments.h"

#define PAGE		4096
#define PAGE_WORDS	(PAGE / sizeof(uint64_t))
#define MIB_PAGES	256
#define MAX_MIB		(1 << 20)
#define MAX_MS		(7 * 24 * 3600 * 1000)
#define US_PER_S	1000000
#define STALE_READS	3
/* Operations between two looks at the clock. */
#define BATCH		16

/* The idle pages come after the anonymous ones, and end the heap. */
static uint64_t heap_pages, anonymous_pages, mapped_pages, unmapped_pages, random_state;
static uint64_t *anonymous, *mapped;
static uint16_t *versions;
static int file;

static void bad_arguments(void)
{
	errx(2, "usage: mixed FILE IDLE ANONYMOUS MAPPED UNMAPPED STALE SEED FOLDER");
}

static uint64_t now_us(void)
{
	struct timespec now;

	if (clock_gettime(CLOCK_MONOTONIC, &now))
		err(1, "clock_gettime");
	return (uint64_t)now.tv_sec * US_PER_S + now.tv_nsec / 1000;
}

static uint64_t random_below(uint64_t bound)
{
	/* Knuth's generator, whose high bits are the good ones. */
	random_state = random_state * 6364136223846793005ULL + 1442695040888963407ULL;
	return (random_state >> 24) % bound;
}

static uint64_t first_word(uint64_t page, uint64_t version)
{
	return (version << 48) + page * PAGE_WORDS + 1;
}

static void check(const char *part, uint64_t page, uint64_t version, const uint64_t *words)
{
	uint64_t first = first_word(page, version), wrong = 0, i;

	for (i = 0; i < PAGE_WORDS; i++)
		wrong |= words[i] ^ (first + i);
	if (wrong)
		errx(1, "%s page %" PRIu64 " has wrong contents", part, page);
}

static void rewrite(uint64_t page)
{
	uint64_t first = first_word(page, ++versions[page]), i;

	for (i = 0; i < PAGE_WORDS; i++)
		anonymous[page * PAGE_WORDS + i] = first + i;
}

static void read_pages(uint64_t first, uint64_t count)
{
	static uint64_t words[MIB_PAGES * PAGE_WORDS];
	ssize_t got = pread(file, words, count * PAGE, first * PAGE);
	uint64_t i;

	if (got < 0)
		err(1, "reading page %" PRIu64, first);
	if (got != count * PAGE)
		errx(1, "the file is too short");
	for (i = 0; i < count; i++)
		check("read", first + i, 0, words + i * PAGE_WORDS);
}

static void *map(uint64_t pages, int protection, int flags, int fd)
{
	void *memory = mmap(NULL, pages * PAGE, protection, flags, fd, 0);

	if (memory == MAP_FAILED)
		err(1, "mmap");
	return memory;
}

static void load(uint64_t stale_pages)
{
	uint64_t used = mapped_pages + unmapped_pages, page;
	int i;

	versions = calloc(heap_pages, sizeof(*versions));
	if (!versions)
		err(1, "calloc");
	anonymous = map(heap_pages, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
	mapped = map(mapped_pages, PROT_READ, MAP_SHARED, file);

	for (page = used; page < used + stale_pages; page += MIB_PAGES)
		for (i = 0; i < STALE_READS; i++)
			read_pages(page, MIB_PAGES);
	for (page = mapped_pages; page < used; page += MIB_PAGES)
		read_pages(page, MIB_PAGES);
	for (page = 0; page < mapped_pages; page++)
		check("mapped", page, 0, mapped + page * PAGE_WORDS);
	for (page = heap_pages; page--;)
		rewrite(page);
}

static void check_heap(void)
{
	uint64_t page;

	for (page = 0; page < heap_pages; page++)
		check("anonymous", page, versions[page], anonymous + page * PAGE_WORDS);
}

static void operate(void)
{
	uint64_t page = random_below(anonymous_pages);

	check("anonymous", page, versions[page], anonymous + page * PAGE_WORDS);
	rewrite(page);
	page = random_below(mapped_pages);
	check("mapped", page, 0, mapped + page * PAGE_WORDS);
	read_pages(mapped_pages + random_below(unmapped_pages), 1);
}

static void work(uint64_t us, FILE *answer)
{
	uint64_t began = now_us(), seconds = 0, ops = 0, elapsed;

	do {
		do
			operate();
		while (++ops % BATCH);
		elapsed = now_us() - began;
		if (elapsed >= us || elapsed / US_PER_S > seconds)
			fprintf(answer, "at %" PRIu64 " %" PRIu64 "\n", elapsed, ops);
		seconds = elapsed / US_PER_S;
	} while (elapsed < us);
}

int main(int argc, char **argv)
{
	uint64_t stale_pages;
	FILE *requests;
	char line[32];

	if (argc != 9)
		bad_arguments();
	anonymous_pages = number(argv[3], 1, MAX_MIB) * MIB_PAGES;
	heap_pages = anonymous_pages + number(argv[2], 0, MAX_MIB) * MIB_PAGES;
	mapped_pages = number(argv[4], 1, MAX_MIB) * MIB_PAGES;
	unmapped_pages = number(argv[5], 1, MAX_MIB) * MIB_PAGES;
	stale_pages = number(argv[6], 0, MAX_MIB) * MIB_PAGES;
	random_state = number(argv[7], 0, UINT64_MAX);
	file = open_file(argv[1], O_RDONLY);
	if (chdir(argv[8]))
		err(1, "%s", argv[8]);

	load(stale_pages);
	if (mkfifo("answer", 0600) || mkfifo("request", 0600))
		err(1, "mkfifo");
	/* Open for writing too, so that it does not end when a client closes it. */
	requests = fopen("request", "r+");
	if (!requests)
		err(1, "request");
	while (fgets(line, sizeof(line), requests)) {
		FILE *answer = fopen("answer", "w");

		if (!answer)
			err(1, "answer");
		line[strcspn(line, "\n")] = '\0';
		if (strcmp(line, "0"))
			work(number(line, 1, MAX_MS) * 1000, answer);
		else
			check_heap();
		fputs("done\n", answer);
		if (fclose(answer))
			err(1, "answer");
	}
	err(1, "request");
}
