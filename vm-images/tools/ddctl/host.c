// SPDX-License-Identifier: GPL-2.0
/*
 * The host module's settings, and why it may refuse them.
 */
#include "ddctl.h"

void need_host(void)
{
	if (!access(SETTINGS, F_OK))
		return;
	if (same(try_read(CLEANCACHE "/backend"), "doubledecker"))
		fail("this is a guest: run this on its host, or see `ddctl pool list`");
	fail("the host's module is not loaded: run `modprobe doubledecker_host`");
}

static const char *attached_device(void)
{
	const char *device = read_value(SETTINGS "/ssd");

	return same(device, "none") ? "" : device;
}

void read_status(struct status *status)
{
	long page_size = sysconf(_SC_PAGESIZE);
	long long limit = read_number(SETTINGS "/max_vm_pages");

	read_listing(status);
	status->mode = same(read_value(SETTINGS "/global"), "Y") ? "global" : "weighted";
	status->device = attached_device();
	status->vm_limit_bytes = limit < MAX_FIGURE / page_size ? limit * page_size : 0;
}

void set_memory_size(const char *size)
{
	int error = write_value(SETTINGS "/memory_mib", text("%u", parse_mib(size)));

	if (error)
		fail("cannot make the memory store %s: %s", size,
		     error == EINVAL ? "that is more than this machine's memory" : strerror(error));
}

static const char *why_not_attached(int error, const char *other)
{
	switch (error) {
	case EBUSY:
		if (*other)
			return text("%s is attached already: run `ddctl ssd detach` first", other);
		return "it is mounted, or in use by something else";
	case ENOTEMPTY:
		return "it holds data, such as a file system: --force destroys that";
	case ENOTBLK:
		return "it is not a block device: for a file, see losetup(8)";
	case ENOENT:
	case ENXIO:
		return "there is no such device";
	case EROFS:
	case EACCES:
		return "it is read-only";
	case ENOSPC:
		return "it is smaller than 16 MiB";
	case EOPNOTSUPP:
		return "it is zoned, or its sectors are larger than a page";
	default:
		return strerror(error);
	}
}

void attach_ssd(const char *device, bool force)
{
	const char *path = device, *other = attached_device();
	int error;

	/* The module trims the name, and what is left may be another device's. */
	if (!*device || isspace((unsigned char)strchr(device, '\0')[-1]))
		fail("'%s' cannot name a device", device);
	/* Or it could be taken for "none" or "force:", and would mean little in the status. */
	if (*device != '/') {
		const char *folder = get_current_dir_name();

		if (!folder)
			fail("cannot find the current folder: %m");
		path = text("%s/%s", same(folder, "/") ? "" : folder, device);
	}
	error = write_value(SETTINGS "/ssd", text("%s%s", force ? "force:" : "", path));
	if (error)
		fail("cannot attach %s: %s", device, why_not_attached(error, other));
}

void detach_ssd(void)
{
	int error = write_value(SETTINGS "/ssd", "none");

	if (error == ETIMEDOUT)
		fail("the SSD has hung: its store is empty now, so detach it again when it answers");
	if (error)
		fail("cannot detach the SSD: %s", strerror(error));
}

/* For a setting that takes 0 to mean no bound, which here is @unbounded. */
static unsigned int parse_bound(const char *size, const char *unbounded, const char *instead)
{
	unsigned int mib;

	if (same(size, unbounded))
		return 0;
	mib = parse_mib(size);
	if (!mib)
		fail("the size must be at least 1M, or '%s': %s", unbounded, instead);
	return mib;
}

void set_ssd_size(const char *size)
{
	unsigned int mib = parse_bound(size, "all", "to have no SSD store, run `ddctl ssd detach`");
	int error = write_value(SETTINGS "/ssd_mib", text("%u", mib));

	if (error)
		fail("cannot make the SSD store %s: %s", size, strerror(error));
}

void set_vm_limit(const char *size)
{
	long long mib = parse_bound(size, "none", "to store nothing, shrink the stores");
	int error = write_value(SETTINGS "/max_vm_pages",
				text("%lld", mib * MIB / sysconf(_SC_PAGESIZE)));

	if (error)
		fail("cannot limit VMs to %s: %s", size, strerror(error));
}

void set_vm_weight(const char *word, const char *weight)
{
	pid_t pid = parse_pid(word);
	int error = write_value(LISTING, text("%d %u", pid, parse_weight(weight)));

	if (error == ESRCH && !*process_name(pid))
		fail("there is no process %d", pid);
	if (error == ESRCH)
		fail("%s runs no KVM guest: give the id of QEMU's process", described(pid));
	if (error)
		fail("cannot weigh %s: %s", described(pid), strerror(error));
}

void set_mode(const char *mode)
{
	int error;

	if (!same(mode, "weighted") && !same(mode, "global"))
		fail("'%s' is not a mode: use weighted or global", mode);
	error = write_value(SETTINGS "/global", same(mode, "global") ? "Y" : "N");
	if (error)
		fail("cannot change the mode: %s", strerror(error));
}
