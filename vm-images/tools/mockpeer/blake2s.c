// SPDX-License-Identifier: GPL-2.0
/*
 * Keyed BLAKE2s, after RFC 7693, for a little-endian machine.
 */
#include "blake2s.h"

#include <stdbool.h>
#include <string.h>

#define BLOCK_SIZE	64
#define ROUNDS		10

static const uint32_t iv[8] = {
	0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a,
	0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
};

/* The order in which each round takes a block's words. */
static const uint8_t sigma[ROUNDS][16] = {
	{ 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15 },
	{ 14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3 },
	{ 11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4 },
	{ 7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8 },
	{ 9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13 },
	{ 2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9 },
	{ 12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11 },
	{ 13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10 },
	{ 6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5 },
	{ 10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0 },
};

static uint32_t rotate(uint32_t word, int bits)
{
	return word >> bits | word << (32 - bits);
}

/* Half of the function G, on a column of the 4 by 4 state, or with @slant 1 a diagonal. */
static void mix(uint32_t v[4][4], int column, int slant, uint32_t word, bool second)
{
	uint32_t *a = &v[0][column], *b = &v[1][(column + slant) % 4];
	uint32_t *c = &v[2][(column + 2 * slant) % 4], *d = &v[3][(column + 3 * slant) % 4];

	*a += *b + word;
	*d = rotate(*d ^ *a, second ? 8 : 16);
	*c += *d;
	*b = rotate(*b ^ *c, second ? 7 : 12);
}

/* @total counts the bytes so far, with these. */
static void compress(uint32_t state[8], const void *bytes, size_t size, uint64_t total, bool last)
{
	uint32_t block[16] = {}, v[4][4];

	memcpy(block, bytes, size);
	memcpy(v, state, sizeof(iv));
	memcpy(v + 2, iv, sizeof(iv));
	v[3][0] ^= total;
	v[3][1] ^= total >> 32;
	v[3][2] ^= last ? UINT32_MAX : 0;

	for (int round = 0; round < ROUNDS; round++)
		for (int i = 0; i < 16; i++)
			mix(v, i / 2 % 4, i / 8, block[sigma[round][i]], i % 2);
	for (int i = 0; i < 8; i++)
		state[i] ^= v[i / 4][i % 4] ^ v[2 + i / 4][i % 4];
}

void blake2s(uint8_t *digest, size_t digest_size, const uint8_t key[KEY_SIZE],
	     const void *data, size_t size)
{
	uint32_t state[8];

	memcpy(state, iv, sizeof(state));
	state[0] ^= 0x01010000 | KEY_SIZE << 8 | digest_size;
	compress(state, key, KEY_SIZE, BLOCK_SIZE, false);
	for (size_t done = 0; done < size; done += BLOCK_SIZE) {
		bool last = size - done <= BLOCK_SIZE;
		size_t part = last ? size - done : BLOCK_SIZE;

		compress(state, (const uint8_t *)data + done, part, BLOCK_SIZE + done + part, last);
	}
	memcpy(digest, state, digest_size);
}
