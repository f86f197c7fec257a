// SPDX-License-Identifier: GPL-2.0
/*
 * Give random() the seed in FIXED_SEED, for load generators that take theirs
 * from the clock and have no option for it.
 *
 *   FIXED_SEED=1 LD_PRELOAD=/usr/local/lib/fixed-seed.so PROGRAM
 */
#include <stdlib.h>

void srandom(unsigned int seed)
{
	const char *fixed = getenv("FIXED_SEED");

	/* In glibc, rand() and random() share their state. */
	srand(fixed ? strtoul(fixed, NULL, 10) : seed);
}
