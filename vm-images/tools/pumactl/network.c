// SPDX-License-Identifier: GPL-2.0
/*
 * Addresses: those of the peers that we borrow from, and the one we lend at.
 */
#include "pumactl.h"

#include <arpa/inet.h>
#include <limits.h>

static const char *canonical_address(const char *address)
{
	char *host = text("%s", address), *colon = strrchr(host, ':');
	char shown[INET6_ADDRSTRLEN], *scope;
	unsigned long long port;
	struct in6_addr bytes;

	if (!colon || !parse_number(colon + 1, &port) || !port || port > 65535)
		return NULL;
	*colon = '\0';
	if (inet_pton(AF_INET, host, &bytes) == 1)
		return text("%s:%llu", host, port);

	if (*host != '[' || colon[-1] != ']')
		return NULL;
	colon[-1] = '\0';
	scope = host + strcspn(host, "%");
	if (inet_pton(AF_INET6, text("%.*s", (int)(scope - host - 1), host + 1), &bytes) != 1)
		return NULL;
	return text("[%s%s]:%llu", inet_ntop(AF_INET6, &bytes, shown, sizeof(shown)),
		    printable(scope), port);
}

const char *checked_address(const char *address)
{
	const char *canonical = canonical_address(address);

	if (!canonical)
		fail("'%s' is not IPV4:PORT or [IPV6]:PORT, as in 192.0.2.2:7862",
		     printable(address));
	return canonical;
}

void check_peer_name(const char *name)
{
	if (!*name || strchr(name, '/') || same(name, ".") || same(name, "..") ||
	    strlen(name) > NAME_MAX)
		fail("'%s' cannot name a peer: use a file name, of 1 to %d bytes with no '/'",
		     printable(name), NAME_MAX);
}

/* NULL if there is no such peer. */
const char *peer_address(const char *name)
{
	return try_read(text(PEERS "/%s/address", name));
}

static const char *why_no_peer(int error)
{
	if (error == ENOSPC)
		return text("there are %d already, which is the most", MAX_PEERS);
	if (error == EBUSY)
		return "cleancache has another backend";
	return strerror(error);
}

void set_peer(const char *name, const char *address)
{
	const char *folder = text(PEERS "/%s", name);
	int error = peer_address(name) ? 0 : make_peer_folder(folder);

	if (error)
		fail("cannot add peer '%s': %s", printable(name), why_no_peer(error));
	error = change_value(text("%s/address", folder), address);
	if (error)
		fail("the module refuses %s for peer '%s': %s", address, printable(name),
		     strerror(error));
}

void remove_peer(const char *name)
{
	int error = remove_peer_folder(text(PEERS "/%s", name));
	const char *known = NULL;

	if (!error)
		return;
	if (error != ENOENT)
		fail("cannot remove peer '%s': %s", printable(name), strerror(error));
	for (char **peer = list_folder(PEERS); *peer; peer++)
		known = known ? text("%s, %s", known, *peer) : *peer;
	fail("there is no peer '%s' (peers: %s)", printable(name), printable(known ?: "none"));
}

static const char *why_no_lending(int error)
{
	if (error == EOPNOTSUPP)
		return "the multi-generational LRU is on: see /sys/kernel/mm/lru_gen/enabled";
	if (error == EADDRNOTAVAIL)
		return "this machine has no such address";
	return strerror(error);
}

/* A blank @address stops lending. */
void lend_at(const char *address)
{
	const char *old_port = strrchr(read_value(PUMA "/listen"), ':');
	int error = change_value(PUMA "/listen", address);

	/* Between a wildcard and an address, our own listener is in the way. */
	if (error == EADDRINUSE && same(old_port, strrchr(address, ':')))
		error = change_value(PUMA "/listen", "") ?: change_value(PUMA "/listen", address);
	if (error && !*address)
		fail("cannot stop lending: %s", strerror(error));
	if (error)
		fail("cannot lend at %s: %s", address, why_no_lending(error));
}

void enable_cleancache(void)
{
	int error = change_value(CLEANCACHE "/enabled", "1");

	if (error)
		fail("cannot enable cleancache: %s", strerror(error));
}
