// SPDX-License-Identifier: GPL-2.0
/*
 * The pre-shared key, and what is derived from it.
 */

#include <crypto/utils.h>
#include <linux/cleanup.h>
#include <linux/ctype.h>
#include <linux/kernel.h>
#include <linux/moduleparam.h>
#include <linux/mutex.h>
#include <linux/string.h>
#include <linux/sysfs.h>

#include "auth.h"

static DEFINE_MUTEX(auth_mutex);	/* covers these: */
static u8 shared_key[PUMA_KEY_SIZE];
static bool have_key;
static bool key_required = true;

/* @text is the key in hexadecimal, or blank for none. */
int puma_auth_set_key(const char *text)
{
	u8 key[PUMA_KEY_SIZE] = {};
	int ret = -EINVAL;
	bool given;

	text = skip_spaces(text);
	given = *text;
	/* hex2bin() stops at the first wrong character, as the end is. */
	if (!given || (!hex2bin(key, text, sizeof(key)) &&
		       !*skip_spaces(text + 2 * sizeof(key)))) {
		guard(mutex)(&auth_mutex);

		ret = given != have_key || crypto_memneq(key, shared_key, sizeof(key));
		memcpy(shared_key, key, sizeof(key));
		have_key = given;
	}
	memzero_explicit(key, sizeof(key));
	return ret;
}

static int set_key_parameter(const char *value, const struct kernel_param *param)
{
	return min(puma_auth_set_key(value), 0);
}

module_param_call(key, set_key_parameter, NULL, NULL, 0);
MODULE_PARM_DESC(key, "The pre-shared key, as 64 hexadecimal digits");

ssize_t puma_auth_show_key(char *page)
{
	guard(mutex)(&auth_mutex);

	if (!have_key)
		return sysfs_emit(page, "\n");
	return sysfs_emit(page, "%*phN\n", PUMA_KEY_SIZE, shared_key);
}

int puma_auth_set_required(bool required)
{
	guard(mutex)(&auth_mutex);

	swap(key_required, required);
	return key_required != required;
}

bool puma_auth_required(void)
{
	guard(mutex)(&auth_mutex);

	return key_required;
}

bool puma_auth_possible(void)
{
	guard(mutex)(&auth_mutex);

	return have_key || !key_required;
}

/* The caller wipes @credentials after use. */
int puma_auth_credentials(struct puma_credentials *credentials)
{
	guard(mutex)(&auth_mutex);

	if (key_required && !have_key)
		return -ENOKEY;
	credentials->version = key_required ? PUMA_VERSION : PUMA_VERSION_OPEN;
	memcpy(credentials->key, shared_key, sizeof(shared_key));
	return 0;
}

void puma_auth_forget(void)
{
	puma_auth_set_key("");
}

void puma_auth_derive(u8 out[PUMA_KEY_SIZE], const u8 key[PUMA_KEY_SIZE],
		      enum puma_secret secret, const struct puma_transcript *transcript)
{
	struct blake2s_state state;
	u8 label = secret;

	blake2s_init_key(&state, PUMA_KEY_SIZE, key, PUMA_KEY_SIZE);
	blake2s_update(&state, &label, sizeof(label));
	blake2s_update(&state, (const u8 *)transcript, sizeof(*transcript));
	blake2s_final(&state, out);
}

/* Compute the tag of the next message, whose header and slots are at @head. */
void puma_auth_tag(struct puma_tagger *tagger, const void *head, size_t length,
		   u8 tag[PUMA_TAG_SIZE])
{
	__le64 sequence = cpu_to_le64(tagger->sequence++);
	struct blake2s_state state;

	blake2s_init_key(&state, PUMA_TAG_SIZE, tagger->key, sizeof(tagger->key));
	blake2s_update(&state, (const u8 *)&sequence, sizeof(sequence));
	blake2s_update(&state, head, length);
	blake2s_final(&state, tag);
}
