// SPDX-License-Identifier: GPL-2.0
/*
 * Sizes, weights and the like, as an operator writes them.
 */
#include "ddctl.h"

const char *const store_names[NR_STORES] = { [MEMORY] = "memory", [SSD] = "ssd" };

/* -1 if there is no such. */
int find_store(const char *name)
{
	for (int store = 0; store < NR_STORES; store++)
		if (same(name, store_names[store]))
			return store;
	return -1;
}

const char *checked_store(const char *name)
{
	if (find_store(name) < 0)
		fail("'%s' is not a store: use memory or ssd", name);
	return name;
}

unsigned int parse_weight(const char *word)
{
	unsigned long long weight;

	if (!parse_number(word, &weight) || weight > MAX_WEIGHT)
		fail("'%s' is not a weight: use a whole number from 0 to %d", word, MAX_WEIGHT);
	return weight;
}

/* A bare number is refused, since it could be meant as bytes, pages or MiB. */
unsigned int parse_mib(const char *size)
{
	static const char *const units[] = { "M", "G", "T" };
	int digits = strspn(size, "0123456789");
	unsigned long long number;

	if (same(size, "0"))
		return 0;
	for (int i = 0; digits && i < 3; i++) {
		if (!same(size + digits, units[i]))
			continue;
		if (!parse_number(text("%.*s", digits, size), &number) ||
		    number > UINT_MAX >> 10 * i)
			fail("%s is too large a size", size);
		return number << 10 * i;
	}
	fail("'%s' is not a size: use a whole number and M, G or T, such as 512M", size);
}

pid_t parse_pid(const char *word)
{
	unsigned long long pid;

	if (!parse_number(word, &pid) || !pid || pid > INT_MAX)
		fail("'%s' is not a process id", word);
	return pid;
}
