// SPDX-License-Identifier: GPL-2.0
/*
 * The status, for programs.
 */
#include "cacolctl.h"

#include "../json.h"

static void usage(const struct usage *usage)
{
	integer("cached_bytes", usage->cached_bytes);
	integer("hits", usage->hits);
	integer("misses", usage->misses);
	integer("evictions", usage->evictions);
	integer("metadata_bytes", usage->metadata_bytes);
}

static void standing(long long floor_bytes, long long idle_ms)
{
	integer("floor_bytes", floor_bytes);
	literal("idle_ms", idle_ms < 0 ? "null" : text("%lld", idle_ms));
}

static void images(const struct vm_status *vm)
{
	const struct registration *image, *after = vm->images + vm->nr_images;

	begin("images", '[');
	for (image = vm->images; image < after; image++) {
		if (image->shared)
			continue;
		begin(NULL, '{');
		string("path", image->path);
		usage(&image->usage);
		end('}');
	}
	end(']');

	begin("shared_images", '[');
	for (image = vm->images; image < after; image++)
		if (image->shared)
			string(NULL, image->path);
	end(']');
}

static void vms(const struct vm_status *vm)
{
	begin("vms", '[');
	for (; vm->name; vm++) {
		begin(NULL, '{');
		integer("pid", vm->pid);
		string("name", vm->name);
		usage(&vm->usage);
		standing(vm->floor_bytes, vm->idle_ms);
		images(vm);
		end('}');
	}
	end(']');
}

static void shared_images(const struct shared_status *shared)
{
	begin("shared_images", '[');
	for (; shared->image; shared++) {
		begin(NULL, '{');
		string("path", shared->image->path);
		usage(&shared->image->usage);
		standing(shared->image->floor_bytes, shared->image->idle_ms);
		begin("pids", '[');
		for (int i = 0; i < shared->nr_pids; i++)
			integer(NULL, shared->pids[i]);
		end(']');
		end('}');
	}
	end(']');
}

void print_json(const struct status *status)
{
	begin(NULL, '{');
	vms(status->vms);
	shared_images(status->shared);
	begin("totals", '{');
	usage(&status->totals);
	integer("max_metadata_bytes", status->max_metadata_bytes);
	integer("dropped", status->dropped);
	integer("drops_missed", status->drops_missed);
	end('}');
	end('}');
	putchar('\n');
}
