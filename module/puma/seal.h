/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_SEAL_H
#define PUMA_SEAL_H

#include <crypto/chacha.h>
#include <linux/mm_types.h>
#include <linux/mutex.h>

/**
 * struct puma_seal - The secret under which one connection's pages are stored.
 * @on: If not, pages are stored as they are.
 * @key: Known to this machine alone.
 * @pad_mutex: Covers the rest.  It is only ever tried.
 * @pad_ticket: Whose key stream is in @pad, or zero.
 * @pad: A page's key stream, computed while its get was on the way.
 */
struct puma_seal {
	bool on;
	u32 key[CHACHA_KEY_SIZE / sizeof(u32)];
	struct mutex pad_mutex;
	u64 pad_ticket;
	u8 pad[PAGE_SIZE] __aligned(16);
};

int puma_seal_choose_code(void);
int puma_seal_init(struct puma_seal *seal, bool on);
void puma_seal_destroy(struct puma_seal *seal);
void puma_seal_page(struct puma_seal *seal, struct page *page, u64 ticket);
void puma_seal_expect(struct puma_seal *seal, u64 ticket);
void puma_unseal_page(struct puma_seal *seal, struct page *page, const void *sealed,
		      u64 ticket);

#endif /* PUMA_SEAL_H */
