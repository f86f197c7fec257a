// SPDX-License-Identifier: GPL-2.0
/*
 * The status, for programs.
 */
#include "pumactl.h"

#include "../json.h"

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
