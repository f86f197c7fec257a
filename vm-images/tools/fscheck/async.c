// SPDX-License-Identifier: GPL-2.0
/* Direct I/O through Linux AIO, and buffered reads through io_uring: a range in pieces at once. */
#include "fscheck.h"

#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <sys/syscall.h>

#define MAX_PIECES	4

struct piece {
	off_t start;	/* in the operation's range, and in the buffer */
	off_t length;
	long result;	/* bytes, or a negative error number */
};

static int split(const struct op *op, off_t unit, struct piece pieces[MAX_PIECES])
{
	off_t each = roundup(howmany(op->length, 1 + op->dice % MAX_PIECES), unit);
	int count = 0;

	for (off_t start = 0; start < op->length; start += each)
		pieces[count++] = (struct piece){ start, MIN(each, op->length - start) };
	return count;
}

/* The bytes that were moved.  Only the end of the file may cut a piece short. */
static off_t total(const struct piece *pieces, int count, const char *call)
{
	off_t sum = 0;

	for (int i = 0; i < count; i++) {
		errno = -pieces[i].result;
		if (must(pieces[i].result, call) && sum != pieces[i].start)
			fail("%s stopped after %#jx bytes, before the end of the file", call, sum);
		sum += pieces[i].result;
	}
	return sum;
}

static off_t run_aio(const struct op *op, int opcode)
{
	static aio_context_t context;
	struct iocb requests[MAX_PIECES], *pointers[MAX_PIECES];
	struct piece pieces[MAX_PIECES];
	int count = split(op, block_size, pieces);

	if (!context)
		must(syscall(SYS_io_setup, MAX_PIECES, &context), "io_setup");
	for (int i = 0; i < count; i++) {
		requests[i] = (struct iocb){
			.aio_data = i,
			.aio_lio_opcode = opcode,
			.aio_fildes = direct_fd(op->main.file),
			.aio_buf = (uintptr_t)buffer + pieces[i].start,
			.aio_nbytes = pieces[i].length,
			.aio_offset = op->main.offset + pieces[i].start,
		};
		pointers[i] = &requests[i];
	}
	for (long sent = 0; sent < count;)
		sent += must(syscall(SYS_io_submit, context, count - sent, pointers + sent),
			     "io_submit");
	for (int i = 0; i < count; i++) {
		struct io_event event;

		must(TEMP_FAILURE_RETRY(syscall(SYS_io_getevents, context, 1L, 1L, &event, NULL)),
		     "io_getevents");
		pieces[event.data].result = event.res;
	}
	return total(pieces, count, "AIO");
}

void op_aio_read(const struct op *op)
{
	blank_buffer(op);
	compare_read(op, run_aio(op, IOCB_CMD_PREAD));
}

void op_aio_write(const struct op *op)
{
	void *data = stamp_data(op);

	must_move(run_aio(op, IOCB_CMD_PWRITE), op->length, "AIO");
	model_write(op, data);
}

static struct {
	int fd;
	struct io_uring_params layout;
	char *queues;
	struct io_uring_sqe *requests;
} ring;

static void *map_ring(size_t size, off_t part)
{
	void *mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, ring.fd, part);

	must(mapping == MAP_FAILED ? -1 : 0, "mmap of an io_uring");
	return mapping;
}

static _Atomic uint32_t *ring_word(uint32_t offset)
{
	return (_Atomic uint32_t *)(ring.queues + offset);
}

static void set_up_ring(void)
{
	struct io_uring_params *layout = &ring.layout;

	ring.fd = must(syscall(SYS_io_uring_setup, MAX_PIECES, layout), "io_uring_setup");
	/* One mapping holds both queues, and the submissions' indices come last. */
	ring.queues = map_ring(layout->sq_off.array + layout->sq_entries * sizeof(uint32_t),
			       IORING_OFF_SQ_RING);
	ring.requests = map_ring(layout->sq_entries * sizeof(*ring.requests), IORING_OFF_SQES);
	for (uint32_t i = 0; i < layout->sq_entries; i++)
		ring_word(layout->sq_off.array)[i] = i;
}

static void ring_submit(const struct io_uring_sqe *request)
{
	_Atomic uint32_t *tail = ring_word(ring.layout.sq_off.tail);

	ring.requests[*tail % ring.layout.sq_entries] = *request;
	++*tail;
	must(syscall(SYS_io_uring_enter, ring.fd, 1, 0, 0, NULL, 0L), "io_uring_enter");
}

static void ring_collect(struct piece *pieces)
{
	const struct io_cqring_offsets *at = &ring.layout.cq_off;
	struct io_uring_cqe *results = (struct io_uring_cqe *)(ring.queues + at->cqes), *result;
	_Atomic uint32_t *head = ring_word(at->head);

	while (*head == *ring_word(at->tail))
		must(TEMP_FAILURE_RETRY(syscall(SYS_io_uring_enter, ring.fd, 0, 1,
						IORING_ENTER_GETEVENTS, NULL, 0L)),
		     "io_uring_enter");
	result = &results[*head % ring.layout.cq_entries];
	pieces[result->user_data].result = result->res;
	++*head;
}

void op_uring_read(const struct op *op)
{
	struct piece pieces[MAX_PIECES];
	int count = split(op, 1, pieces);

	if (!ring.queues)
		set_up_ring();
	blank_buffer(op);
	for (int i = 0; i < count; i++)
		ring_submit(&(struct io_uring_sqe){
			.user_data = i,
			.opcode = IORING_OP_READ,
			.fd = buffered_fd(op->main.file),
			.addr = (uintptr_t)buffer + pieces[i].start,
			.len = pieces[i].length,
			.off = op->main.offset + pieces[i].start,
		});
	for (int i = 0; i < count; i++)
		ring_collect(pieces);
	compare_read(op, total(pieces, count, "io_uring"));
}
