// SPDX-License-Identifier: GPL-2.0
/* The flowops.  Each that is timed by op_begin() and op_end() counts as one operation. */
#include "flowrun.h"

static _Noreturn void fail_on(const struct step *step, const struct handle *handle,
			      const char *problem)
{
	char path[PATH_SIZE];

	fileset_path(handle->set, handle->entry, path);
	fail("flowop %s: %s: %s", step->name, path, problem);
}

static long must(long result, const struct step *step, const struct handle *handle)
{
	if (result < 0)
		fail_on(step, handle, strerror(errno));
	return result;
}

/* Point a handle at the next file, which is busy until it is released. */
static void take_next(const struct step *step, struct handle *handle, enum wanted wanted)
{
	if (!step->set)
		fail("flowop %s names no fileset", step->name);
	handle->set = step->set;
	handle->entry = fileset_take_next(step->set, wanted);
	if (!handle->entry)
		fail("flowop %s: %s has no file left to %s", step->name, step->set->name,
		     wanted == ABSENT ? "create" : "use");
}

static void open_next(struct worker *worker, const struct step *step, bool create)
{
	int flags = (step->direct ? O_DIRECT : 0) | (step->sync ? O_SYNC : 0);
	struct handle *handle = &worker->handles[step->fd];
	char path[PATH_SIZE];

	take_next(step, handle, create ? ABSENT : PRESENT);
	if (create) {
		flags |= O_CREAT | O_EXCL;
		handle->entry->generation++;
		handle->entry->length = 0;
		handle->entry->holes = false;
	}
	handle->key = fileset_key(handle->set, handle->entry);
	handle->position = 0;
	fileset_path(handle->set, handle->entry, path);
	op_begin(worker);
	handle->fd = must(open(path, flags | handle->set->access, 0644), step, handle);
	if (step->no_readahead) {
		errno = posix_fadvise(handle->fd, 0, 0, POSIX_FADV_RANDOM);
		must(-errno, step, handle);
	}
	fileset_release(handle->set, handle->entry, true, 1);
}

/* A flowop that moves data opens the next file if it has none, and leaves it open. */
static struct handle *handle_of(struct worker *worker, const struct step *step)
{
	if (worker->handles[step->fd].fd < 0)
		open_next(worker, step, false);
	return &worker->handles[step->fd];
}

/* Anywhere in the thread's memory, so that all of it stays in use. */
static unsigned char *buffer_of(struct worker *worker, const struct step *step)
{
	long spare = MAX(worker->thread->memsize - step->iosize, 0);

	return worker->memory + random_below(&worker->random, spare / PAGE + 1) * PAGE;
}

static off_t random_offset(struct worker *worker, const struct step *step,
			   const struct handle *handle)
{
	off_t blocks = (step->workingset ?: handle->entry->size) / step->iosize;

	if (!blocks)
		fail_on(step, handle, "the file is smaller than iosize");
	return random_below(&worker->random, blocks) * step->iosize;
}

/* `length` is what the file was known to hold before the read began. */
static void check(const struct step *step, const struct handle *handle, off_t offset,
		  const unsigned char *data, long got, off_t length)
{
	off_t wrong = content_check(handle->key, offset, data, got, handle->entry->holes);
	char problem[80];

	if (wrong >= 0)
		sprintf(problem, "wrong data at offset %jd", (intmax_t)wrong);
	else if (got < MIN(step->iosize, length - offset))
		sprintf(problem, "ends at offset %jd, too early", (intmax_t)offset + got);
	else
		return;
	fail_on(step, handle, problem);
}

static void put(const struct step *step, struct handle *handle, off_t offset,
		const unsigned char *data, long size)
{
	off_t length = handle->entry->length, end = offset + size;

	if (offset > length)
		handle->entry->holes = true;
	while (offset < end) {
		long done = must(pwrite(handle->fd, data, end - offset, offset), step, handle);

		data += done;
		offset += done;
	}
	while (length < end)
		if (atomic_compare_exchange_weak(&handle->entry->length, &length, end))
			break;
}

static void flow_open(struct worker *worker, const struct step *step)
{
	open_next(worker, step, false);
	op_end(worker, step, 0);
}

static void flow_create(struct worker *worker, const struct step *step)
{
	open_next(worker, step, true);
	op_end(worker, step, 0);
}

static void flow_close(struct worker *worker, const struct step *step)
{
	struct handle *handle = &worker->handles[step->fd];

	op_begin(worker);
	must(close(handle->fd), step, handle);
	op_end(worker, step, 0);
	handle->fd = -1;
	fileset_take(handle->set, handle->entry);
	fileset_release(handle->set, handle->entry, true, -1);
}

/*
 * With fd, the file that was last open there, unless another thread has it open.
 * Otherwise the next that is closed: if it gave up instead, a loop that deletes
 * and creates would in time run out of names.
 */
static void flow_delete(struct worker *worker, const struct step *step)
{
	struct handle file = worker->handles[step->fd];
	char path[PATH_SIZE];
	bool exists;

	if (step->fd && file.entry) {
		fileset_take(file.set, file.entry);
		worker->handles[step->fd].entry = NULL;
	} else {
		take_next(step, &file, CLOSED);
	}
	exists = file.entry->exists;
	if (exists && !file.entry->opened) {
		fileset_path(file.set, file.entry, path);
		op_begin(worker);
		must(unlink(path), step, &file);
		op_end(worker, step, 0);
		exists = false;
	}
	fileset_release(file.set, file.entry, exists, 0);
}

static void flow_stat(struct worker *worker, const struct step *step)
{
	struct handle file = worker->handles[step->fd];
	char path[PATH_SIZE];
	struct stat about;

	if (step->fd && file.fd >= 0) {
		op_begin(worker);
		must(fstat(file.fd, &about), step, &file);
		op_end(worker, step, 0);
		return;
	}
	take_next(step, &file, PRESENT);
	fileset_path(file.set, file.entry, path);
	op_begin(worker);
	must(stat(path, &about), step, &file);
	op_end(worker, step, 0);
	fileset_release(file.set, file.entry, true, 0);
}

static void flow_fsync(struct worker *worker, const struct step *step)
{
	struct handle *handle = &worker->handles[step->fd];

	op_begin(worker);
	must(fsync(handle->fd), step, handle);
	op_end(worker, step, 0);
}

/* The read that finds the end of the file counts too, and rewinds. */
static void flow_read(struct worker *worker, const struct step *step)
{
	struct handle *handle = handle_of(worker, step);
	off_t offset = step->random ? random_offset(worker, step, handle) : handle->position;
	unsigned char *data = buffer_of(worker, step);
	off_t length = handle->entry->length;
	long got;

	op_begin(worker);
	got = must(pread(handle->fd, data, step->iosize, offset), step, handle);
	op_end(worker, step, got);
	check(step, handle, offset, data, got, length);
	if (!step->random)
		handle->position = got ? offset + got : 0;
}

static void flow_read_whole(struct worker *worker, const struct step *step)
{
	struct handle *handle = handle_of(worker, step);
	unsigned char *data = buffer_of(worker, step);
	off_t length = handle->entry->length;
	long got;

	op_begin(worker);
	handle->position = 0;
	do {
		gate_pass();
		got = must(pread(handle->fd, data, step->iosize, handle->position), step, handle);
		check(step, handle, handle->position, data, got, length);
		handle->position += got;
	} while (got);
	op_end(worker, step, handle->position);
}

static void write_once(struct worker *worker, const struct step *step, struct handle *handle,
		       off_t offset, long size)
{
	unsigned char *data = buffer_of(worker, step);

	content_make(handle->key, offset, data, size);
	op_begin(worker);
	put(step, handle, offset, data, size);
	op_end(worker, step, size);
}

static void flow_write(struct worker *worker, const struct step *step)
{
	struct handle *handle = handle_of(worker, step);
	off_t offset = step->random ? random_offset(worker, step, handle) : handle->position;

	write_once(worker, step, handle, offset, step->iosize);
	if (!step->random)
		handle->position += step->iosize;
}

static void flow_append(struct worker *worker, const struct step *step)
{
	struct handle *handle = handle_of(worker, step);
	long size = 1 + random_below(&worker->random, step->iosize);
	off_t offset = must(lseek(handle->fd, 0, SEEK_END), step, handle);

	write_once(worker, step, handle, offset, size);
	handle->position = offset + size;
}

/* As many bytes as were planned for the file on srcfd. */
static void flow_write_whole(struct worker *worker, const struct step *step)
{
	struct handle *handle = handle_of(worker, step);
	off_t total = worker->handles[step->srcfd].entry->size;
	unsigned char *data = buffer_of(worker, step);

	op_begin(worker);
	for (off_t left = total; left > 0; left -= step->iosize) {
		long size = MIN(left, step->iosize);

		gate_pass();
		content_make(handle->key, handle->position, data, size);
		put(step, handle, handle->position, data, size);
		handle->position += size;
	}
	op_end(worker, step, total);
}

static void flow_delay(struct worker *worker, const struct step *step)
{
	gate_sleep_until(gate_now() + step->value * NS_PER_S);
}

static const struct amount *watched(const struct worker *worker, const struct step *step)
{
	return step->target < 0 ? worker->process : &worker->tallies[step->target].done;
}

/* Pay an event for each `unit` that has been done since this step last ran in this thread. */
static void limit(struct worker *worker, const struct step *step, uint64_t done, double unit)
{
	struct tally *tally = &worker->tallies[step - worker->thread->steps];

	if (plan.rate)
		gate_spend((done - tally->charged) / unit);
	tally->charged = done;
}

static void flow_limit_ops(struct worker *worker, const struct step *step)
{
	limit(worker, step, watched(worker, step)->ops, 1);
}

static void flow_limit_bytes(struct worker *worker, const struct step *step)
{
	limit(worker, step, watched(worker, step)->bytes, MIB);
}

static const struct flowop flowops[] = {
	{ "appendfilerand", flow_append },
	{ "bwlimit", flow_limit_bytes },
	{ "closefile", flow_close },
	{ "createfile", flow_create },
	{ "delay", flow_delay },
	{ "deletefile", flow_delete },
	{ "fsync", flow_fsync },
	{ "openfile", flow_open },
	{ "opslimit", flow_limit_ops },
	{ "read", flow_read },
	{ "readwholefile", flow_read_whole },
	{ "statfile", flow_stat },
	{ "write", flow_write },
	{ "writewholefile", flow_write_whole },
};

const struct flowop *flowop_named(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(flowops); i++)
		if (!strcmp(flowops[i].name, name))
			return &flowops[i];
	return NULL;
}
