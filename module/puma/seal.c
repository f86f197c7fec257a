// SPDX-License-Identifier: GPL-2.0
/*
 * Sealing: a lender can neither read nor alter what it holds.
 *
 * A page is encrypted with ChaCha20, under a key that is drawn for the
 * connection, with its ticket as the nonce.  No tag goes with it, because
 * cleancache already keeps a keyed digest of every page, out of the lender's
 * reach, and checks whatever comes back.  A sealed page is thus still a page.
 *
 * The key stream does not depend on the data, so a reader can compute it while
 * it would otherwise be waiting.  Unsealing is then one pass of XOR.
 */

#include <crypto/utils.h>
#include <linux/highmem.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/timekeeping.h>
#include <linux/unaligned.h>

#include "seal.h"

#define CHACHA_ROUNDS	20
#define TIMING_TRIES	16

static bool generic_is_faster __ro_after_init;

static void crypt_page(u32 *state, void *to, const void *from, bool generic)
{
	if (IS_ENABLED(CONFIG_CRYPTO_LIB_CHACHA_GENERIC) && generic)
		chacha_crypt_generic(state, to, from, PAGE_SIZE, CHACHA_ROUNDS);
	else
		chacha_crypt(state, to, from, PAGE_SIZE, CHACHA_ROUNDS);
}

/* Both give the same stream.  On an emulated CPU, the vector code is the slower. */
int __init puma_seal_choose_code(void)
{
	void *page __free(kfree) = kzalloc(PAGE_SIZE, GFP_KERNEL);
	u32 state[CHACHA_STATE_WORDS] = {};
	u64 best[2] = { U64_MAX, U64_MAX };
	unsigned int i;

	if (!page)
		return -ENOMEM;

	for (i = 0; i < TIMING_TRIES; i++) {
		bool generic = i % 2;
		u64 began = ktime_get_ns();

		crypt_page(state, page, page, generic);
		best[generic] = min(best[generic], ktime_get_ns() - began);
	}
	generic_is_faster = best[true] < best[false];
	return 0;
}

int puma_seal_init(struct puma_seal *seal, bool on)
{
	seal->on = on;
	mutex_init(&seal->pad_mutex);
	return get_random_bytes_wait(seal->key, sizeof(seal->key));
}

void puma_seal_destroy(struct puma_seal *seal)
{
	memzero_explicit(seal->key, sizeof(seal->key));
	memzero_explicit(seal->pad, sizeof(seal->pad));
}

static void apply_stream(struct puma_seal *seal, void *to, const void *from, u64 ticket)
{
	u32 state[CHACHA_STATE_WORDS];
	u8 iv[CHACHA_IV_SIZE] = {};

	/* The first half is the block counter. */
	put_unaligned_le64(ticket, iv + sizeof(u64));
	chacha_init(state, seal->key, iv);
	crypt_page(state, to, from, generic_is_faster);
	memzero_explicit(state, sizeof(state));
}

/* Encrypt @page in place.  No other page may be sealed with @ticket. */
void puma_seal_page(struct puma_seal *seal, struct page *page, u64 ticket)
{
	if (seal->on)
		apply_stream(seal, page_address(page), page_address(page), ticket);
}

/* The page of @ticket has been asked for, and there is nothing else to do. */
void puma_seal_expect(struct puma_seal *seal, u64 ticket)
{
	if (!seal->on || !mutex_trylock(&seal->pad_mutex))
		return;
	apply_stream(seal, seal->pad, page_address(ZERO_PAGE(0)), ticket);
	seal->pad_ticket = ticket;
	mutex_unlock(&seal->pad_mutex);
}

static bool unseal_with_pad(struct puma_seal *seal, void *to, const void *sealed,
			    u64 ticket)
{
	bool ready;

	if (!mutex_trylock(&seal->pad_mutex))
		return false;
	ready = seal->pad_ticket == ticket;
	if (ready)
		crypto_xor_cpy(to, sealed, seal->pad, PAGE_SIZE);
	mutex_unlock(&seal->pad_mutex);
	return ready;
}

void puma_unseal_page(struct puma_seal *seal, struct page *page, const void *sealed,
		      u64 ticket)
{
	void *to = kmap_local_page(page);

	if (!seal->on)
		memcpy(to, sealed, PAGE_SIZE);
	else if (!unseal_with_pad(seal, to, sealed, ticket))
		apply_stream(seal, to, sealed, ticket);
	kunmap_local(to);
}
