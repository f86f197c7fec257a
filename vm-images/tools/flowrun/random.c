// SPDX-License-Identifier: GPL-2.0
/* Seeded numbers and file sizes. */
#include "flowrun.h"

#include <math.h>

uint64_t mix_text(uint64_t key, const char *text)
{
	while (*text)
		key = mix(key, (unsigned char)*text++);
	return key;
}

uint64_t random_below(uint64_t *state, uint64_t limit)
{
	return mix(0, (*state)++) % limit;
}

/* Above 0 and below 1. */
static double uniform(uint64_t *state)
{
	return (random_below(state, 1ULL << 52) + 0.5) / (1ULL << 52);
}

static double normal(uint64_t *state)
{
	double radius = sqrt(-2 * log(uniform(state)));

	return radius * cos(2 * M_PI * uniform(state));
}

/* With scale 1, by the method of Marsaglia and Tsang. */
static double gamma_variate(uint64_t *state, double shape)
{
	double d = shape - 1.0 / 3;

	if (shape < 1) {
		double boost = pow(uniform(state), 1 / shape);

		return boost * gamma_variate(state, shape + 1);
	}
	for (;;) {
		double x = normal(state), root = 1 + x / sqrt(9 * d), v = root * root * root;

		if (v > 0 && log(uniform(state)) < x * x / 2 + d * (1 - v + log(v)))
			return d * v;
	}
}

off_t random_size(uint64_t *state, const struct sizes *sizes)
{
	double size = sizes->base;

	if (sizes->shape)
		size += sizes->spread * gamma_variate(state, sizes->shape) / sizes->shape;
	else
		size += sizes->spread * 2 * uniform(state);
	if (sizes->round)
		size = round(size / sizes->round) * sizes->round;
	return fmin(fmax(size, sizes->low), sizes->high);
}
