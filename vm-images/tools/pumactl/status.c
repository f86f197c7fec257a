// SPDX-License-Identifier: GPL-2.0
/*
 * Gathers what `status` shows.
 */
#include "pumactl.h"

static const char *const reasons_to_drop[] = {
	"version_errors", "auth_failures", "malformed_messages",
	"peer_timeouts", "floods", "altered_pages", NULL
};

static long long read_number(const char *path)
{
	return atoll(read_value(path));
}

static long long bytes(long long pages)
{
	return pages * sysconf(_SC_PAGESIZE);
}

static double ratio(double dividend, long long divisor)
{
	return divisor ? dividend / divisor : -1;
}

static size_t length(const char *const *names)
{
	size_t count = 0;

	while (names[count])
		count++;
	return count;
}

static struct counter *read_counters(const char *const *names)
{
	struct counter *counters = new_list(length(names), sizeof(*counters));

	for (int i = 0; names[i]; i++) {
		counters[i].name = names[i];
		counters[i].value = read_number(text(PUMA "/stats/%s", names[i]));
	}
	return counters;
}

/* A peer may be removed while we read its files. */
static const char *peer_value(struct peer_status *peer, const char *file)
{
	const char *value;

	if (!peer->name)
		return "";
	value = try_read(text(PEERS "/%s/%s", peer->name, file));
	if (!value && errno != ENOENT)
		fail("cannot read the %s of peer '%s': %m", file, printable(peer->name));
	if (!value)
		peer->name = NULL;
	return value ?: "";
}

static struct peer_status *read_peers(const char *const *names)
{
	struct peer_status *peers = new_list(length(names), sizeof(*peers)), *peer = peers;

	for (; *names; names++) {
		peer->name = *names;
		peer->address = peer_value(peer, "address");
		peer->state = peer_value(peer, "state");
		peer->reason = peer_value(peer, "reason");
		peer->short_latency_us = atoll(peer_value(peer, "short_latency_us"));
		peer->long_latency_us = atoll(peer_value(peer, "long_latency_us"));
		peer->borrowed_bytes = bytes(atoll(peer_value(peer, "borrowed_pages")));
		peer->room_bytes = bytes(atoll(peer_value(peer, "room_pages")));
		peer->put_pages = atoll(peer_value(peer, "put_pages"));
		peer->get_pages = atoll(peer_value(peer, "get_pages"));
		if (peer->name)
			peer++;
	}
	return peers;
}

static struct borrower_status *read_borrowers(void)
{
	char *line, *lines = read_value(PUMA "/borrowers");
	struct borrower_status *borrowers = new_list(strlen(lines), sizeof(*borrowers));
	struct borrower_status *borrower = borrowers;

	while ((line = strsep(&lines, "\n")) && *line) {
		borrower->address = strsep(&line, " ");
		borrower->lent_bytes = bytes(atoll(line ?: "0"));
		borrower++;
	}
	return borrowers;
}

void read_status(struct status *status)
{
	const char *key = try_read(PUMA "/key");

	status->key = !key ? "unknown" : *key ? "loaded" : "missing";
	status->authenticate = read_number(PUMA "/authenticate");
	status->seal = read_number(PUMA "/seal");

	status->cleancache = read_number(CLEANCACHE "/enabled");
	status->hits = read_number(CLEANCACHE "/hits");
	status->misses = read_number(CLEANCACHE "/misses");
	status->hit_pct = ratio(100.0 * status->hits, status->hits + status->misses);
	status->hit_latency_us = ratio(read_number(PUMA "/stats/get_wait_us"),
				       read_number(PUMA "/stats/get_pages"));
	status->borrowed_bytes = bytes(read_number(PUMA "/stats/borrowed_pages"));
	status->peers = read_peers((const char *const *)list_folder(PEERS));

	status->listen = read_value(PUMA "/listen");
	status->lend_state = read_value(PUMA "/lend_state");
	status->lent_bytes = bytes(read_number(PUMA "/stats/lent_pages"));
	status->borrowers = read_borrowers();

	status->dropped = read_counters(reasons_to_drop);
	status->counters = read_counters((const char *const *)list_folder(PUMA "/stats"));
}
