// SPDX-License-Identifier: GPL-2.0
/*
 * Makes up requests from a seed: good ones, of which some then have a field spoilt.
 */

#include <linux/mm.h>
#include <linux/prandom.h>

#include "malformed.h"

#define NR_SLOTS	6
#define RECENT		256

static struct rnd_state state;

void random_seed(u64 seed)
{
	prandom_seed_state(&state, seed);
}

u32 below(u32 limit)
{
	return prandom_u32_state(&state) % limit;
}

u64 random_word(void)
{
	u64 high = prandom_u32_state(&state);

	return high << 32 | prandom_u32_state(&state);
}

/* Just too large, or what would pass if it were truncated, multiplied, or taken as signed. */
u64 at_least(u64 least)
{
	switch (below(4)) {
	case 0:
		return least;
	case 1:
		return least + below(least);
	case 2:
		return BIT_ULL(16 + below(48)) | 1;
	default:
		return U64_MAX - below(2);
	}
}

/* An aligned address with nothing at it.  If its high bits were lost, it could be @own. */
u64 outside_ram(u64 own)
{
	switch (below(4)) {
	case 0:
		return counters[N_RAM_END];
	case 1:
		return -PAGE_SIZE;
	default:
		return own | BIT_ULL(52 + below(12));
	}
}

static u64 bad_page(const struct dd_request *request)
{
	u32 skew = 1 + below(PAGE_SIZE - 1);

	/* The last page of RAM is not ours, so only a put may name it. */
	switch (below(request->op == DD_PUT ? 5 : 4)) {
	case 0:
		return request->address + skew;
	case 1:
		return -(u64)skew;
	case 2 ... 3:
		return outside_ram(request->address);
	default:
		return counters[N_RAM_END] - skew;
	}
}

static u64 recent(u64 ticket)
{
	return ticket - below(min_t(u64, ticket, RECENT - 1) + 1);
}

static enum dd_op random_op(void)
{
	switch (below(100)) {
	case 0 ... 39:
		return DD_PUT;
	case 40 ... 69:
		return DD_GET;
	case 70 ... 81:
		return DD_MIGRATE;
	case 82 ... 87:
		return DD_DROP;
	case 88 ... 96:
		return DD_SET_POOL;
	case 97:
		return DD_DESTROY_POOL;
	default:
		return DD_STAT_POOL;
	}
}

/* The fields that an op has no use for are noise, but for the address. */
static struct dd_request good_request(enum dd_op op, unsigned int index, u64 *ticket)
{
	struct dd_request request = { .op = op, .address = page_of(index) };

	request.slot = below(NR_SLOTS);
	request.ticket = random_word();
	request.value = random_word();
	switch (op) {
	case DD_SET_POOL:
		request.address = below(DD_NR_STORES);
		request.value = below(2) ? below(MAX_WEIGHT) : below(2) * MAX_WEIGHT;
		break;
	case DD_PUT:
		request.ticket = ++*ticket;
		break;
	case DD_GET:
		request.ticket = recent(*ticket);
		break;
	case DD_DROP:
		request.ticket = recent(*ticket);
		request.value = below(8) ? below(3) : DD_MAX_RUN - 1;
		break;
	case DD_MIGRATE:
		request.ticket = recent(*ticket);
		request.value = ++*ticket;
		break;
	default:
		break;
	}
	return request;
}

static void spoil_arguments(struct dd_request *request, u64 ticket)
{
	bool either = below(2);

	switch (request->op) {
	case DD_SET_POOL:
		if (either)
			request->address = at_least(DD_NR_STORES);
		else
			request->value = at_least(MAX_WEIGHT + 1);
		break;
	case DD_PUT:
		if (either)
			request->address = bad_page(request);
		else
			request->ticket = below(4) ? recent(ticket) : 0;
		break;
	case DD_GET:
		if (either)
			request->address = bad_page(request);
		else
			request->ticket |= BIT_ULL(32 + below(32));
		break;
	case DD_DROP:
		if (either) {
			request->value = at_least(DD_MAX_RUN);
		} else {
			request->value = 1 + below(DD_MAX_RUN - 1);
			request->ticket = U64_MAX - below(request->value);
		}
		break;
	case DD_MIGRATE:
		request->value = either ? recent(ticket) : request->ticket;
		break;
	}
}

static void spoil(struct dd_request *request, unsigned int index, u64 ticket)
{
	switch (below(12)) {
	case 0:
		/* With a high bit, it would be a good op if it were cut to a byte. */
		request->op = below(2) ? request->op | BIT(8 + below(8)) :
			      below(2) * (DD_MIGRATE + 1);
		break;
	case 1:
		if (index) {
			request->op = DD_HELLO;
			request->value = DD_VERSION;
		}
		break;
	case 2 ... 3:
		request->slot = below(2) ? request->slot | BIT(8 + below(8)) : U16_MAX;
		break;
	case 4:
		request->slot = NR_SLOTS + below(DD_MAX_POOLS - NR_SLOTS);
		break;
	default:
		spoil_arguments(request, ticket);
	}
}

/* Fill sent[], without DD_BYE, or a DD_HELLO that would be heard.  @ticket is the last used. */
void random_requests(unsigned int nr, u64 *ticket)
{
	unsigned int i;

	for (i = 0; i < nr; i++) {
		enum dd_op op = i + 1 == nr && below(2) ? DD_STAT_POOL : random_op();

		sent[i] = good_request(op, i, ticket);
		if (!below(4))
			spoil(&sent[i], i, *ticket);
	}
}
