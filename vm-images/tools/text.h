/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Strings and lists for the operator's tools, which are short-lived and free none.
 */
#ifndef TEXT_H
#define TEXT_H

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MIB	(1 << 20)

/* The tool's own: prints a line, undoes what the command has changed, and exits. */
_Noreturn void fail(const char *format, ...);

static inline char *text(const char *format, ...)
{
	va_list arguments;
	char *result;
	int length;

	va_start(arguments, format);
	length = vasprintf(&result, format, arguments);
	va_end(arguments);
	if (length < 0)
		fail("out of memory");
	return result;
}

/* A copy that cannot break a line or steer a terminal. */
static inline char *printable(const char *string)
{
	char *copy = text("%s", string);

	for (char *at = copy; *at; at++)
		if (iscntrl((unsigned char)*at))
			*at = '?';
	return copy;
}

static inline bool same(const char *a, const char *b)
{
	return a && b && !strcmp(a, b);
}

static inline bool parse_number(const char *digits, unsigned long long *number)
{
	char *end;

	errno = 0;
	*number = strtoull(digits, &end, 10);
	return isdigit((unsigned char)*digits) && !*end && !errno;
}

static inline const char *in_mib(long long bytes)
{
	return text("%.1f MiB", (double)bytes / MIB);
}

/* Room for @count entries and the empty one after them. */
static inline void *new_list(size_t count, size_t size)
{
	void *list = calloc(count + 1, size);

	if (!list)
		fail("out of memory");
	return list;
}

#endif /* TEXT_H */
