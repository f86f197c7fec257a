// SPDX-License-Identifier: GPL-2.0
/*
 * An nbdkit plugin that serves a file with the timing of a disk.
 *
 * QEMU's throttle is a token bucket, which makes an occasional miss free, and
 * nbdkit's delay filter charges a sequential read as much as a random one.
 * Here requests are served one at a time, and each takes at least
 *
 *	request_ns + (seek_ns, unless it continues a recent stream) + bytes / rate
 *
 * Settings and counters live in a mapped file, so the harness changes the
 * former and reads the latter while the guest runs.
 *
 * Further files are volumes of the same disk: they share its time, but each
 * has its own counters.  An export's name is its file's position, from 0.
 *
 *	nbdkit ./disk-model.so file=IMAGE... control=FILE [direct=true]
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

/* This keeps each volume's requests in order; volumes then take turns. */
#define THREAD_MODEL NBDKIT_THREAD_MODEL_SERIALIZE_REQUESTS

#define NSEC_PER_SEC	1000000000ULL
#define NR_STREAMS	4
#define DIRECT_ALIGN	4096
#define MAX_VOLUMES	17
/* No stream runs from one volume into the next. */
#define VOLUME_SHIFT	56

struct counters {
	atomic_ullong reads;
	atomic_ullong read_bytes;
	atomic_ullong writes;
	atomic_ullong written_bytes;
};

/* pagecommons/machine/disk.py has the same layout. */
struct control {
	atomic_ullong request_ns;
	atomic_ullong seek_ns;
	atomic_ullong bytes_per_s;	/* 0: unlimited */

	struct counters counters[];
};

struct volume {
	const char *path;
	int fd;
};

static struct volume volumes[MAX_VOLUMES];
static unsigned int nr_volumes;
static const char *control_path;
static struct control *control;
static int direct;

/* One actuator.  A plain mutex would let a busy volume starve the others. */
static pthread_mutex_t turn_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t turn_over = PTHREAD_COND_INITIALIZER;
static uint64_t next_turn, current_turn;

/* Where the latest streams ended, most recent first. */
static uint64_t stream_end[NR_STREAMS];

static uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * NSEC_PER_SEC + now.tv_nsec;
}

static void sleep_until(uint64_t ns)
{
	struct timespec until = { ns / NSEC_PER_SEC, ns % NSEC_PER_SEC };

	while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
		;
}

static void await_turn(void)
{
	uint64_t mine;

	pthread_mutex_lock(&turn_lock);
	mine = next_turn++;
	while (current_turn != mine)
		pthread_cond_wait(&turn_over, &turn_lock);
	pthread_mutex_unlock(&turn_lock);
}

static void end_turn(void)
{
	pthread_mutex_lock(&turn_lock);
	current_turn++;
	pthread_cond_broadcast(&turn_over);
	pthread_mutex_unlock(&turn_lock);
}

/* Note a request, and tell whether it starts where a recent one ended. */
static bool continues_stream(uint64_t offset, uint32_t count)
{
	bool found;
	int i = 0;

	while (i < NR_STREAMS - 1 && stream_end[i] != offset)
		i++;
	found = stream_end[i] == offset;
	memmove(&stream_end[1], &stream_end[0], i * sizeof(stream_end[0]));
	stream_end[0] = offset + count;
	return found;
}

static uint64_t service_ns(uint64_t offset, uint32_t count)
{
	uint64_t rate = control->bytes_per_s;
	uint64_t ns = control->request_ns;

	if (!continues_stream(offset, count))
		ns += control->seek_ns;
	if (rate)
		ns += count * NSEC_PER_SEC / rate;
	return ns;
}

static int transfer(struct volume *volume, char *buf, uint32_t count, uint64_t offset, bool write)
{
	while (count) {
		ssize_t done = write ? pwrite(volume->fd, buf, count, offset) :
				       pread(volume->fd, buf, count, offset);

		if (done < 0 && errno == EINTR)
			continue;
		if (done <= 0) {
			if (!done)
				errno = EIO;
			nbdkit_error("%s %s: %m", write ? "writing" : "reading", volume->path);
			return -1;
		}
		buf += done;
		offset += done;
		count -= done;
	}
	return 0;
}

/* nbdkit does not align its buffers as O_DIRECT requires. */
static int transfer_aligned(struct volume *volume, char *buf, uint32_t count, uint64_t offset,
			    bool write)
{
	void *bounce;
	int ret;

	errno = posix_memalign(&bounce, DIRECT_ALIGN, count);
	if (errno) {
		nbdkit_error("posix_memalign: %m");
		return -1;
	}
	if (write)
		memcpy(bounce, buf, count);
	ret = transfer(volume, bounce, count, offset, write);
	if (!ret && !write)
		memcpy(buf, bounce, count);
	free(bounce);
	return ret;
}

/* The host's own time counts towards the model's, instead of adding to it. */
static int serve(struct volume *volume, char *buf, uint32_t count, uint64_t offset, bool write)
{
	uint64_t index = volume - volumes, ns, deadline;
	struct counters *counters = &control->counters[index];
	int ret;

	await_turn();
	if (write) {
		counters->writes++;
		counters->written_bytes += count;
	} else {
		counters->reads++;
		counters->read_bytes += count;
	}
	ns = service_ns((index << VOLUME_SHIFT) + offset, count);
	deadline = now_ns() + ns;
	ret = direct ? transfer_aligned(volume, buf, count, offset, write) :
		       transfer(volume, buf, count, offset, write);
	if (ns)
		sleep_until(deadline);
	end_turn();
	return ret;
}

static int model_pread(void *handle, void *buf, uint32_t count, uint64_t offset,
		       uint32_t flags)
{
	return serve(handle, buf, count, offset, false);
}

static int model_pwrite(void *handle, const void *buf, uint32_t count, uint64_t offset,
			uint32_t flags)
{
	return serve(handle, (char *)buf, count, offset, true);
}

/* The disk is scratch: a flush matters only when the host's disk is being measured. */
static int model_flush(void *handle, uint32_t flags)
{
	struct volume *volume = handle;

	if (direct && fdatasync(volume->fd)) {
		nbdkit_error("flushing %s: %m", volume->path);
		return -1;
	}
	return 0;
}

static int model_config(const char *key, const char *value)
{
	if (!strcmp(key, "file")) {
		if (nr_volumes == MAX_VOLUMES) {
			nbdkit_error("more than %d files", MAX_VOLUMES);
			return -1;
		}
		volumes[nr_volumes++].path = value;
	} else if (!strcmp(key, "control")) {
		control_path = value;
	} else if (!strcmp(key, "direct")) {
		direct = nbdkit_parse_bool(value);
		if (direct < 0)
			return -1;
	} else {
		nbdkit_error("unknown parameter %s", key);
		return -1;
	}
	return 0;
}

static int map_control(void)
{
	size_t size = sizeof(*control) + nr_volumes * sizeof(struct counters);
	int fd = open(control_path, O_RDWR | O_CLOEXEC);

	if (fd < 0) {
		nbdkit_error("%s: %m", control_path);
		return -1;
	}
	if (lseek(fd, 0, SEEK_END) != size) {
		nbdkit_error("%s: not a control file of this version", control_path);
		close(fd);
		return -1;
	}
	control = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (control == MAP_FAILED)
		nbdkit_error("mapping %s: %m", control_path);
	close(fd);
	return control == MAP_FAILED ? -1 : 0;
}

static int model_get_ready(void)
{
	struct volume *volume;

	if (!nr_volumes || !control_path) {
		nbdkit_error("file= and control= are required");
		return -1;
	}
	for (volume = volumes; volume < volumes + nr_volumes; volume++) {
		volume->fd = open(volume->path, O_RDWR | O_CLOEXEC | (direct ? O_DIRECT : 0));
		if (volume->fd < 0) {
			nbdkit_error("%s%s: %m", volume->path, direct ? " with O_DIRECT" : "");
			return -1;
		}
	}
	/* The default slack, 50 us, is half an SSD's latency.  Threads inherit this. */
	prctl(PR_SET_TIMERSLACK, 1UL);
	return map_control();
}

static void *model_open(int readonly)
{
	const char *name = nbdkit_export_name();
	unsigned int index = 0;

	if (!name || (*name && nbdkit_parse_unsigned("export", name, &index)))
		return NULL;
	if (index >= nr_volumes) {
		nbdkit_error("no volume %u", index);
		return NULL;
	}
	return &volumes[index];
}

static int64_t model_get_size(void *handle)
{
	struct volume *volume = handle;

	return lseek(volume->fd, 0, SEEK_END);
}

static struct nbdkit_plugin plugin = {
	.name			= "disk-model",
	.config			= model_config,
	.get_ready		= model_get_ready,
	.open			= model_open,
	.get_size		= model_get_size,
	.pread			= model_pread,
	.pwrite			= model_pwrite,
	.flush			= model_flush,
	.errno_is_preserved	= 1,
};

NBDKIT_REGISTER_PLUGIN(plugin)
