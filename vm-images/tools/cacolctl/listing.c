// SPDX-License-Identifier: GPL-2.0
/*
 * The parser of /proc/cacol.
 */
#include "cacolctl.h"

#define HEADING		"pid kind cached floor hits misses evictions metadata idle_ms path"
/* No figure comes near this, and a thousand of them can be added up. */
#define MAX_FIGURE	(1LL << 53)

static int line_number;

static _Noreturn void malformed(void)
{
	fail(LISTING ":%d: cannot understand this line: use the cacolctl made for this kernel",
	     line_number);
}

static char *take_word(char **line)
{
	char *word = strsep(line, " ");

	if (!word || !*word)
		malformed();
	return word;
}

static long long take_number(char **line, long long most)
{
	unsigned long long number;

	if (!parse_number(take_word(line), &number) || number > (unsigned long long)most)
		malformed();
	return number;
}

static long long take_pages_as_bytes(char **line)
{
	long page_size = sysconf(_SC_PAGESIZE);

	return take_number(line, MAX_FIGURE / page_size) * page_size;
}

static char *take_path(char **line)
{
	char *path = take_word(line), *to = path;

	for (const char *from = path; *from; to++) {
		if (*from != '\\') {
			*to = *from++;
			continue;
		}
		if (strspn(from + 1, "01234567") < 3 || from[1] > '3')
			malformed();
		*to = (from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0');
		if (!*to)
			malformed();
		from += 4;
	}
	*to = '\0';
	return path;
}

static void parse_line(char *line, struct registration *image)
{
	const char *kind;

	image->pid = take_number(&line, INT_MAX);
	kind = take_word(&line);
	image->shared = same(kind, "shared");
	image->usage.cached_bytes = take_pages_as_bytes(&line);
	image->floor_bytes = take_pages_as_bytes(&line);
	image->usage.hits = take_number(&line, MAX_FIGURE);
	image->usage.misses = take_number(&line, MAX_FIGURE);
	image->usage.evictions = take_number(&line, MAX_FIGURE);
	image->usage.metadata_bytes = take_number(&line, MAX_FIGURE);
	image->idle_ms = take_number(&line, MAX_FIGURE);
	image->path = take_path(&line);
	if (line || !(image->shared || same(kind, "private")))
		malformed();
}

/* A line that is cut short, or has a NUL in it, has no end to be found. */
static char *take_line(char **rest)
{
	char *line = strsep(rest, "\n");

	line_number++;
	if (!*rest)
		malformed();
	return line;
}

/* The lines of one machine are adjacent. */
const struct registration *read_listing(void)
{
	struct registration *list, *next;
	size_t length, lines = 0;
	char *rest = read_file(LISTING, &length), *end;

	if (!rest)
		cannot_use(LISTING);
	end = rest + length;
	for (const char *at = rest; at < end; at++)
		lines += *at == '\n';
	list = new_list(lines, sizeof(*list));

	line_number = 0;
	if (!same(take_line(&rest), HEADING))
		malformed();
	for (next = list; rest < end; next++)
		parse_line(take_line(&rest), next);
	return list;
}
