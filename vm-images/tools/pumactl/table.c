// SPDX-License-Identifier: GPL-2.0
/*
 * The status, for people.
 */
#include "pumactl.h"

#include <sys/param.h>

#define PEER_ROW	"%-*s  %-*s  %-10s  %9s  %12s  %12s  %s\n"

/* The words of lend_state and of a peer's reason. */
static const struct {
	const char *word, *meaning;
} meanings[] = {
	{ "manual", "paused by lend_paused" },
	{ "refaults", "paused while this machine rereads what it evicted" },
	{ "pressure", "paused while this machine is short of memory" },
	{ "mglru", "paused while the multi-generational LRU is on" },
	{ "control", "paused while unmapped page control is on" },
	{ "no-key", "no key is loaded here" },
	{ "unreachable", "nothing answers there" },
	{ "wrong-key", "its key is not ours" },
	{ "wrong-version", "it speaks another protocol; compare authenticate" },
	{ "misbehaved", "it broke the protocol or altered a page" },
	{ "lender-full", "it takes no more borrowers" },
	{ "deadline", "it missed get_timeout_ms" },
	{ "latency", "its round trips are too long" },
	{ "lender-manual", "its operator paused it" },
	{ "lender-refaults", "it needs its own cache" },
	{ "lender-pressure", "it is short of memory" },
	{}
};

static const char *explained(const char *word)
{
	for (int i = 0; meanings[i].word; i++)
		if (same(word, meanings[i].word))
			return text("%s (%s)", word, meanings[i].meaning);
	return same(word, "none") ? "-" : word;
}

static void row(const char *label, const char *value)
{
	printf("%-15s%s\n", label, value);
}

static void print_peers(const struct peer_status *peers)
{
	int names = strlen("PEER"), addresses = strlen("ADDRESS");
	const struct peer_status *peer;

	for (peer = peers; peer->name; peer++) {
		names = MAX(names, (int)strlen(peer->name));
		addresses = MAX(addresses, (int)strlen(peer->address));
	}
	printf("\n" PEER_ROW, names, "PEER", addresses, "ADDRESS", "STATE", "LATENCY",
	       "BORROWED", "ROOM", "REASON");
	for (peer = peers; peer->name; peer++)
		printf(PEER_ROW, names, printable(peer->name),
		       addresses, *peer->address ? peer->address : "-", peer->state,
		       peer->short_latency_us ? text("%lld us", peer->short_latency_us) : "-",
		       in_mib(peer->borrowed_bytes), in_mib(peer->room_bytes),
		       explained(peer->reason));
}

static void print_borrowers(const struct borrower_status *borrowers)
{
	const struct borrower_status *borrower;
	int width = strlen("BORROWER");

	for (borrower = borrowers; borrower->address; borrower++)
		width = MAX(width, (int)strlen(borrower->address));
	printf("\n%-*s  %12s\n", width, "BORROWER", "LENT");
	for (borrower = borrowers; borrower->address; borrower++)
		printf("%-*s  %12s\n", width, borrower->address, in_mib(borrower->lent_bytes));
}

static const char *dropped(const struct counter *counter)
{
	const char *list = NULL;

	for (; counter->name; counter++)
		if (counter->value)
			list = text("%s%s %lld", list ? text("%s, ", list) : "", counter->name,
				    counter->value);
	return list ?: "none";
}

void print_table(const struct status *status)
{
	row("Key", status->authenticate ? status->key : "not used: peers are not authenticated");
	row("Sealing", status->seal ? "on" : "off");
	row("Cleancache", status->cleancache ? "on" : "off");
	row("Hit rate", status->hit_pct < 0 ? "-" :
	    text("%.1f%% (%lld hits, %lld misses)", status->hit_pct, status->hits, status->misses));
	row("Hit latency", status->hit_latency_us < 0 ? "-" :
	    text("%.0f us", status->hit_latency_us));
	row("Borrowed", in_mib(status->borrowed_bytes));
	row("Lending", !*status->listen ? "off" :
	    text("at %s: %s", status->listen, explained(status->lend_state)));
	row("Lent", in_mib(status->lent_bytes));
	row("Dropped peers", dropped(status->dropped));
	if (status->peers->name)
		print_peers(status->peers);
	if (status->borrowers->address)
		print_borrowers(status->borrowers);
}
