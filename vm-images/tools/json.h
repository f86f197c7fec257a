/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Writes JSON to standard output.  Only one file of a tool may include this.
 */
#ifndef JSON_H
#define JSON_H

#include "text.h"

static int depth;
static bool first = true;

/* The length of the well-formed UTF-8 sequence at @at, or 0. */
static inline int sequence_length(const unsigned char *at)
{
	int length = *at < 0x80 ? 1 : *at < 0xc2 ? 0 : *at < 0xe0 ? 2 : *at < 0xf0 ? 3 :
		     *at < 0xf5 ? 4 : 0;
	/* These bounds leave out overlong forms, surrogates, and what is past U+10FFFF. */
	unsigned char least = *at == 0xe0 ? 0xa0 : *at == 0xf0 ? 0x90 : 0x80;
	unsigned char most = *at == 0xed ? 0x9f : *at == 0xf4 ? 0x8f : 0xbf;

	for (int i = 1; i < length; i++, least = 0x80, most = 0xbf)
		if (at[i] < least || at[i] > most)
			return 0;
	return length;
}

static inline void print_quoted(const char *string)
{
	const unsigned char *at = (const unsigned char *)string;

	putchar('"');
	while (*at) {
		int length = sequence_length(at);

		if (!length)
			fputs("\\ufffd", stdout);
		else if (*at < ' ' || *at == '"' || *at == '\\' || *at == 0x7f)
			printf("\\u%04x", *at);
		else
			fwrite(at, 1, length, stdout);
		at += length ?: 1;
	}
	putchar('"');
}

/* Start a member of an object, or with no @name an element of an array. */
static inline void member(const char *name)
{
	if (depth)
		printf("%s\n%*s", first ? "" : ",", 2 * depth, "");
	first = false;
	if (name) {
		print_quoted(name);
		fputs(": ", stdout);
	}
}

static inline void begin(const char *name, char bracket)
{
	member(name);
	putchar(bracket);
	depth++;
	first = true;
}

static inline void end(char bracket)
{
	depth--;
	if (!first)
		printf("\n%*s", 2 * depth, "");
	putchar(bracket);
	first = false;
}

static inline void literal(const char *name, const char *value)
{
	member(name);
	fputs(value, stdout);
}

/* An empty one is null. */
static inline void string(const char *name, const char *value)
{
	member(name);
	if (*value)
		print_quoted(value);
	else
		fputs("null", stdout);
}

static inline void boolean(const char *name, bool value)
{
	literal(name, value ? "true" : "false");
}

static inline void integer(const char *name, long long value)
{
	literal(name, text("%lld", value));
}

#endif /* JSON_H */
