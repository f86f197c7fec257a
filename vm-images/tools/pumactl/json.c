// SPDX-License-Identifier: GPL-2.0
/*
 * The status, for programs.
 */
#include "pumactl.h"

static int depth;
static bool first = true;

/* The length of the well-formed UTF-8 sequence at @at, or 0. */
static int sequence_length(const unsigned char *at)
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

static void print_quoted(const char *string)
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
static void member(const char *name)
{
	if (depth)
		printf("%s\n%*s", first ? "" : ",", 2 * depth, "");
	first = false;
	if (name) {
		print_quoted(name);
		fputs(": ", stdout);
	}
}

static void begin(const char *name, char bracket)
{
	member(name);
	putchar(bracket);
	depth++;
	first = true;
}

static void end(char bracket)
{
	depth--;
	if (!first)
		printf("\n%*s", 2 * depth, "");
	putchar(bracket);
	first = false;
}

static void literal(const char *name, const char *value)
{
	member(name);
	fputs(value, stdout);
}

static void string(const char *name, const char *value)
{
	member(name);
	if (*value)
		print_quoted(value);
	else
		fputs("null", stdout);
}

static void boolean(const char *name, bool value)
{
	literal(name, value ? "true" : "false");
}

static void integer(const char *name, long long value)
{
	literal(name, text("%lld", value));
}

static void ratio(const char *name, double value)
{
	literal(name, value < 0 ? "null" : text("%.2f", value));
}

static void counters(const char *name, const struct counter *counter)
{
	begin(name, '{');
	for (; counter->name; counter++)
		integer(counter->name, counter->value);
	end('}');
}

static void peers(const struct peer_status *peer)
{
	begin("peers", '[');
	for (; peer->name; peer++) {
		begin(NULL, '{');
		string("name", peer->name);
		string("address", peer->address);
		string("state", peer->state);
		string("reason", peer->reason);
		integer("short_latency_us", peer->short_latency_us);
		integer("long_latency_us", peer->long_latency_us);
		integer("borrowed_bytes", peer->borrowed_bytes);
		integer("room_bytes", peer->room_bytes);
		integer("put_pages", peer->put_pages);
		integer("get_pages", peer->get_pages);
		end('}');
	}
	end(']');
}

static void borrowers(const struct borrower_status *borrower)
{
	begin("borrowers", '[');
	for (; borrower->address; borrower++) {
		begin(NULL, '{');
		string("address", borrower->address);
		integer("lent_bytes", borrower->lent_bytes);
		end('}');
	}
	end(']');
}

void print_json(const struct status *status)
{
	begin(NULL, '{');
	string("key", status->key);
	boolean("authenticate", status->authenticate);
	boolean("seal", status->seal);
	boolean("cleancache", status->cleancache);
	integer("hits", status->hits);
	integer("misses", status->misses);
	ratio("hit_pct", status->hit_pct);
	ratio("hit_latency_us", status->hit_latency_us);
	integer("borrowed_bytes", status->borrowed_bytes);
	peers(status->peers);
	string("listen", status->listen);
	string("lend_state", status->lend_state);
	integer("lent_bytes", status->lent_bytes);
	borrowers(status->borrowers);
	counters("dropped", status->dropped);
	counters("counters", status->counters);
	end('}');
	putchar('\n');
}
