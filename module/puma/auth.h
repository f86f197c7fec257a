/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_AUTH_H
#define PUMA_AUTH_H

#include <crypto/blake2s.h>

#include "wire.h"

#define PUMA_KEY_SIZE	BLAKE2S_KEY_SIZE

/* What a connection starts with. */
struct puma_credentials {
	u16 version;
	u8 key[PUMA_KEY_SIZE];
};

/* Both hellos, from which a connection's secrets are derived. */
struct puma_transcript {
	struct puma_challenge borrower;
	struct puma_challenge lender;
};

enum puma_secret {
	PUMA_BORROWER_PROOF = 1,
	PUMA_LENDER_PROOF = 2,
	PUMA_BORROWER_TAG_KEY = 3,
	PUMA_LENDER_TAG_KEY = 4,
};

/* One direction of a connection. */
struct puma_tagger {
	u8 key[PUMA_KEY_SIZE];
	u64 sequence;
};

/* These two return 1 if that was a change, after which connections must end. */
int puma_auth_set_key(const char *text);
int puma_auth_set_required(bool required);
ssize_t puma_auth_show_key(char *page);
bool puma_auth_required(void);
bool puma_auth_possible(void);
int puma_auth_credentials(struct puma_credentials *credentials);
void puma_auth_forget(void);

void puma_auth_derive(u8 out[PUMA_KEY_SIZE], const u8 key[PUMA_KEY_SIZE],
		      enum puma_secret secret, const struct puma_transcript *transcript);
void puma_auth_tag(struct puma_tagger *tagger, const void *head, size_t length,
		   u8 tag[PUMA_TAG_SIZE]);

#endif /* PUMA_AUTH_H */
