/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a guest says to its host.
 *
 * KVM_HC_PAGE_CACHE takes the physical address of an array of requests, how many
 * they are, and the guest's epoch.  The host serves them in order, and writes
 * the array back.  A get's page may be written as late as that.  The call returns
 * 0, or:
 *
 *   -EINVAL   too many requests, or epoch 0
 *   -EFAULT   the array is not in the guest's memory
 *   -ESTALE   the host does not know this epoch: say DD_HELLO
 *   -ENOMEM, -ENOSPC, -EPROTO
 *             DD_HELLO failed: no memory, too many VMs, or another version
 */
#ifndef _DOUBLEDECKER_WIRE_H
#define _DOUBLEDECKER_WIRE_H

#include <linux/types.h>

#define DD_VERSION	1
#define DD_MAX_REQUESTS	128
#define DD_MAX_GETS	32		/* in one call; further ones get -EAGAIN */
#define DD_MAX_POOLS	256		/* of one VM */
#define DD_MAX_RUN	64		/* tickets in one DD_DROP */

enum dd_store {
	DD_MEMORY,
	DD_SSD,
	DD_NR_STORES
};

/**
 * enum dd_op - What a request asks, and of which fields.
 * @DD_HELLO: Forget all, and start this call's epoch.  Only as the first request
 *	of a call.  @value is DD_VERSION.
 * @DD_BYE: Forget all.  The rest of the call is not served.
 * @DD_SET_POOL: Make or change the pool in @slot.  @ticket is its id, @address
 *	its store, and @value its weight.
 * @DD_DESTROY_POOL: Free the pool in @slot, and its pages.
 * @DD_STAT_POOL: Answer with the pool's use in @ticket, its entitlement in
 *	@address and its evictions in @value.  Only as the last request of a call.
 * @DD_PUT: Keep the page at @address as @ticket, in the pool in @slot.  Each
 *	ticket must be greater than the last.
 * @DD_GET: Write the page to @address, and forget it.  This and @DD_PUT answer
 *	in @value with a ticket at or below which the pool in @slot holds nothing.
 * @DD_DROP: Forget @ticket, and the @value tickets after it.
 * @DD_MIGRATE: Move @ticket to the pool in @slot, as the new ticket @value.
 */
enum dd_op {
	DD_HELLO = 1,
	DD_BYE,
	DD_SET_POOL,
	DD_DESTROY_POOL,
	DD_STAT_POOL,
	DD_PUT,
	DD_GET,
	DD_DROP,
	DD_MIGRATE,
};

struct dd_request {
	u16 op;
	u16 slot;
	s32 status;	/* the answer: 0, or a negative errno */
	u64 ticket;
	u64 address;
	u64 value;
};

#endif /* _DOUBLEDECKER_WIRE_H */
