// SPDX-License-Identifier: GPL-2.0
/* Prints the rate of the host's time stamp counter, in kHz. */
#include <stdio.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

struct reading {
	unsigned long long ticks;
	double ms;
};

/* Reads both clocks at once, keeping the try that was interrupted least. */
static struct reading read_clocks(void)
{
	unsigned long long least = ~0ULL;
	struct reading best = { 0 };

	for (int i = 0; i < 100; i++) {
		unsigned long long before = __rdtsc(), took;
		struct timespec now;

		clock_gettime(CLOCK_MONOTONIC_RAW, &now);
		took = __rdtsc() - before;
		if (took < least) {
			least = took;
			best.ticks = before + took / 2;
			best.ms = now.tv_sec * 1e3 + now.tv_nsec / 1e6;
		}
	}
	return best;
}

int main(void)
{
	struct reading first = read_clocks(), last;

	usleep(50000);
	last = read_clocks();
	printf("%.0f\n", (last.ticks - first.ticks) / (last.ms - first.ms));
	return 0;
}
