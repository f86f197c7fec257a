/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BLAKE2S_H
#define BLAKE2S_H

#include <stddef.h>
#include <stdint.h>

#define KEY_SIZE	32

/* A keyed digest of 1 to 32 bytes, of at least one byte of @data. */
void blake2s(uint8_t *digest, size_t digest_size, const uint8_t key[KEY_SIZE],
	     const void *data, size_t size);

#endif /* BLAKE2S_H */
