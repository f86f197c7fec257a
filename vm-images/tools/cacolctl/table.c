// SPDX-License-Identifier: GPL-2.0
/*
 * The status, for people.  Names come last in a row, since they may be of any length.
 */
#include "cacolctl.h"

#define ROW	"%-7s  %11s  %11s  %9s  %9s  %9s  %8s  %s\n"

static void row(const char *who, const struct usage *usage, const char *floor, const char *idle,
		const char *name)
{
	printf(ROW, who, in_mib(usage->cached_bytes), floor, text("%lld", usage->hits),
	       text("%lld", usage->misses), text("%lld", usage->evictions), idle, printable(name));
}

static const char *in_seconds(long long ms)
{
	return ms < 0 ? "-" : text("%.1f s", ms / 1000.0);
}

static void print_vm(const struct vm_status *vm)
{
	row(text("%d", vm->pid), &vm->usage, vm->idle_ms < 0 ? "-" : in_mib(vm->floor_bytes),
	    in_seconds(vm->idle_ms), *vm->name ? vm->name : "-");
	for (int i = 0; i < vm->nr_images; i++) {
		const struct registration *image = &vm->images[i];

		if (image->shared)
			printf(ROW, "", "", "", "", "", "", "",
			       text("  %s (shared)", printable(image->path)));
		else
			row("", &image->usage, "", "", text("  %s", image->path));
	}
}

static void print_shared(const struct registration *image)
{
	row("shared", &image->usage, in_mib(image->floor_bytes), in_seconds(image->idle_ms),
	    image->path);
}

void print_table(const struct status *status)
{
	if (!status->vms->name) {
		puts("No image is registered.");
		return;
	}
	printf(ROW, "PID", "CACHE", "FLOOR", "HITS", "MISSES", "EVICTIONS", "IDLE", "NAME");
	for (const struct vm_status *vm = status->vms; vm->name; vm++)
		print_vm(vm);
	for (const struct shared_status *shared = status->shared; shared->image; shared++)
		print_shared(shared->image);
	printf("\n%s cached in all; metadata takes %lld of at most %lld bytes.\n",
	       in_mib(status->totals.cached_bytes), status->totals.metadata_bytes,
	       status->max_metadata_bytes);
}
