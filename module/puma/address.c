// SPDX-License-Identifier: GPL-2.0
/*
 * Addresses as the administrator writes them: 192.0.2.1:7862 or [::1]:7862.
 */

#include <linux/inet.h>
#include <linux/kstrtox.h>
#include <linux/string.h>
#include <linux/sysfs.h>
#include <net/ipv6.h>
#include <net/net_namespace.h>

#include "puma.h"

int puma_address_parse(const char *text, struct sockaddr_storage *address)
{
	char buffer[INET6_ADDRSTRLEN + sizeof("[]:65535\r\n")];
	sa_family_t family = AF_INET;
	char *host, *colon;
	u16 port;

	memset(address, 0, sizeof(*address));
	if (strscpy(buffer, text) < 0)
		return -EINVAL;
	host = strim(buffer);
	if (!*host)
		return 0;

	/* The parser below would read a leading zero as octal. */
	colon = strrchr(host, ':');
	if (!colon || colon[1] < '1' || colon[1] > '9' ||
	    kstrtou16(colon + 1, 10, &port))
		return -EINVAL;
	*colon = '\0';

	if (*host == '[' && colon[-1] == ']') {
		colon[-1] = '\0';
		host++;
		family = AF_INET6;
	}
	/* And it would stop at these, ignoring the rest. */
	if (strpbrk(host, family == AF_INET ? ":\n" : "\n"))
		return -EINVAL;
	return inet_pton_with_scope(&init_net, family, host, colon + 1, address);
}

ssize_t puma_address_show(const struct sockaddr_storage *address, char *page)
{
	if (address->ss_family == AF_UNSPEC)
		return sysfs_emit(page, "\n");
	return sysfs_emit(page, "%pISpc\n", address);
}

unsigned int puma_address_port(const struct sockaddr_storage *address)
{
	if (address->ss_family == AF_INET6)
		return ntohs(((const struct sockaddr_in6 *)address)->sin6_port);
	return ntohs(((const struct sockaddr_in *)address)->sin_port);
}

bool puma_address_same_host(const struct sockaddr_storage *a,
			    const struct sockaddr_storage *b)
{
	if (a->ss_family != b->ss_family)
		return false;
	if (a->ss_family == AF_INET6)
		return ipv6_addr_equal(&((const struct sockaddr_in6 *)a)->sin6_addr,
				       &((const struct sockaddr_in6 *)b)->sin6_addr);
	return ((const struct sockaddr_in *)a)->sin_addr.s_addr ==
	       ((const struct sockaddr_in *)b)->sin_addr.s_addr;
}
