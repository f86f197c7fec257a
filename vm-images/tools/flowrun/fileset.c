// SPDX-License-Identifier: GPL-2.0
/* Which files there are, where they lie, and whose turn it is. */
#include "flowrun.h"

/* The folders and the name are the digits of the entry's index, in base width. */
void fileset_path(const struct fileset *set, const struct entry *entry, char path[PATH_SIZE])
{
	long index = entry - set->entries, span = 1;
	char *end = stpcpy(path, set->name);

	while (span * set->width < set->count)
		span *= set->width;
	for (; span; span /= set->width)
		end += sprintf(end, "/%08ld", index / span % set->width);
}

uint64_t fileset_key(const struct fileset *set, const struct entry *entry)
{
	return mix(mix(set->key, entry - set->entries), entry->generation);
}

static void make_folders(const struct fileset *set)
{
	char path[PATH_SIZE];

	for (long i = 0; i < set->count; i += set->width) {
		fileset_path(set, &set->entries[i], path);
		for (char *slash = strchr(path, '/'); slash; slash = strchr(slash + 1, '/')) {
			*slash = '\0';
			if (mkdir(path, 0755) && errno != EEXIST)
				fail("%s: %m", path);
			*slash = '/';
		}
	}
}

/*
 * Files are created in random order, as Filebench does.  Otherwise the rotation
 * would read the disk from start to end.
 */
void fileset_lay_out(struct fileset *set, uint64_t seed, bool create)
{
	uint32_t *waiting = allocate(set->count, sizeof(*waiting));
	char path[PATH_SIZE];
	uint64_t random;

	set->key = mix_text(seed, set->name);
	random = set->key;
	pthread_mutex_init(&set->lock, NULL);
	pthread_cond_init(&set->released, NULL);
	set->entries = allocate(set->count, sizeof(*set->entries));
	for (long i = 0; i < set->count; i++) {
		set->entries[i].size = random_size(&random, &set->sizes);
		waiting[i] = i;
	}
	if (create)
		make_folders(set);
	for (long left = set->count; left > set->count - set->present; left--) {
		long chosen = random_below(&random, left);
		struct entry *entry = &set->entries[waiting[chosen]];

		waiting[chosen] = waiting[left - 1];
		entry->exists = true;
		entry->length = entry->size;
		if (create) {
			fileset_path(set, entry, path);
			content_write(path, O_CREAT | O_EXCL, fileset_key(set, entry), entry->size);
		}
	}
	free(waiting);
}

/*
 * A creation waits for a name that is being freed.  If it passed over it, the
 * creations might get ahead of the reads and stay there, so that a race in the
 * first milliseconds decided whether the whole run reads files just written.
 */
static struct entry *find_next(struct fileset *set, enum wanted wanted, bool *any_busy)
{
	bool exists = wanted != ABSENT;

	for (long i = 0; i < set->count; i++) {
		struct entry *entry = &set->entries[(set->rotor[exists] + i) % set->count];

		if (entry->busy)
			*any_busy = true;
		else if (entry->exists == exists && (wanted != CLOSED || !entry->opened))
			return entry;
		if (entry->leaving && wanted == ABSENT)
			return NULL;
	}
	return wanted == CLOSED ? find_next(set, PRESENT, any_busy) : NULL;
}

/* Make the next file in the rotation busy.  NULL if there is none. */
struct entry *fileset_take_next(struct fileset *set, enum wanted wanted)
{
	struct entry *found;

	pthread_mutex_lock(&set->lock);
	for (;;) {
		bool any_busy = false;

		found = find_next(set, wanted, &any_busy);
		if (found || !any_busy)
			break;
		pthread_cond_wait(&set->released, &set->lock);
	}
	if (found) {
		found->busy = true;
		found->leaving = wanted == CLOSED;
		set->rotor[found->exists] = found - set->entries + 1;
	}
	pthread_mutex_unlock(&set->lock);
	return found;
}

void fileset_take(struct fileset *set, struct entry *entry)
{
	pthread_mutex_lock(&set->lock);
	while (entry->busy)
		pthread_cond_wait(&set->released, &set->lock);
	entry->busy = true;
	pthread_mutex_unlock(&set->lock);
}

void fileset_release(struct fileset *set, struct entry *entry, bool exists, int opened)
{
	pthread_mutex_lock(&set->lock);
	entry->exists = exists;
	entry->opened += opened;
	entry->busy = false;
	entry->leaving = false;
	pthread_cond_broadcast(&set->released);
	pthread_mutex_unlock(&set->lock);
}
