// SPDX-License-Identifier: GPL-2.0
/*
 * Gathers what `status` shows.
 */
#include "cacolctl.h"

static long long read_total(const char *name)
{
	const char *path = text(SYSFS "/%s", name), *value = read_file(path, NULL);

	if (!value)
		cannot_use(path);
	return atoll(value);
}

static void read_totals(struct status *status)
{
	status->totals.cached_bytes = read_total("cached") * sysconf(_SC_PAGESIZE);
	status->totals.hits = read_total("hits");
	status->totals.misses = read_total("misses");
	status->totals.evictions = read_total("evictions");
	status->totals.metadata_bytes = read_total("metadata_bytes");
	status->max_metadata_bytes = read_total("max_metadata_bytes");
	status->dropped = read_total("dropped");
	status->drops_missed = read_total("drops_missed");
}

static void add_private(struct vm_status *vm, const struct registration *image)
{
	vm->usage.cached_bytes += image->usage.cached_bytes;
	vm->usage.hits += image->usage.hits;
	vm->usage.misses += image->usage.misses;
	vm->usage.evictions += image->usage.evictions;
	vm->usage.metadata_bytes += image->usage.metadata_bytes;
	vm->floor_bytes = image->floor_bytes;
	vm->idle_ms = image->idle_ms;
}

/* Each user's line has the same path, but figures that were read a moment apart. */
static void add_shared(struct shared_status *shared, const struct registration *image, size_t most)
{
	while (shared->image && !same(shared->image->path, image->path))
		shared++;
	if (!shared->image) {
		shared->image = image;
		shared->pids = new_list(most, sizeof(*shared->pids));
	}
	shared->pids[shared->nr_pids++] = image->pid;
}

void read_status(struct status *status)
{
	const struct registration *image = read_listing();
	struct vm_status *vm;
	size_t count = 0;

	while (image[count].path)
		count++;
	status->vms = new_list(count, sizeof(*status->vms));
	status->shared = new_list(count, sizeof(*status->shared));

	for (vm = status->vms; image->path; vm++) {
		vm->name = process_name(image->pid);
		vm->pid = image->pid;
		vm->images = image;
		vm->idle_ms = -1;
		for (; image->path && image->pid == vm->pid; image++, vm->nr_images++) {
			if (image->shared)
				add_shared(status->shared, image, count);
			else
				add_private(vm, image);
		}
	}
	read_totals(status);
}
