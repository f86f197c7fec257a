// SPDX-License-Identifier: GPL-2.0
/*
 * Connections to and from the module.
 */
#include "mockpeer.h"

#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

/* Well past the module's longest limit, which is 30 s. */
#define PATIENCE_S	100

static int listener;

/* An accepted socket inherits these options. */
static int new_socket(void)
{
	struct timeval patience = { .tv_sec = PATIENCE_S };
	int on = 1, fd = socket(AF_INET, SOCK_STREAM, 0);

	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) ||
	    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) ||
	    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)))
		err(1, "socket");
	return fd;
}

void listen_for_borrowers(void)
{
	listener = new_socket();
	if (bind(listener, &options.address, sizeof(options.address)) || listen(listener, 16))
		err(1, "cannot listen");
	puts("listening");
}

int next_connection(void)
{
	int fd = options.lender ? accept(listener, NULL, NULL) : new_socket();

	if (fd < 0 || (!options.lender && connect(fd, &options.address, sizeof(options.address))))
		err(1, "no connection");
	return fd;
}

static bool moved(ssize_t result)
{
	if (result < 0 && errno == EAGAIN)
		errx(1, "the module did nothing for %d s", PATIENCE_S);
	if (result < 0 && errno != ECONNRESET && errno != EPIPE)
		err(1, "the connection failed");
	return result > 0;
}

bool send_bytes(int fd, const void *bytes, size_t size)
{
	for (ssize_t part; size; bytes += part, size -= part) {
		part = send(fd, bytes, size, MSG_NOSIGNAL);
		if (!moved(part))
			return false;
	}
	return true;
}

bool receive_bytes(int fd, void *bytes, size_t size)
{
	for (ssize_t part; size; bytes += part, size -= part) {
		part = recv(fd, bytes, size, 0);
		if (!moved(part))
			return false;
	}
	return true;
}

static bool discard(int fd)
{
	static char sink[1 << 16];

	return moved(recv(fd, sink, sizeof(sink), 0));
}

/* Wait that long, and then discard whatever has come. */
bool hangs_up_within(int fd, int ms)
{
	struct pollfd end = { fd, POLLRDHUP }, data = { fd, POLLIN };

	poll(&end, 1, ms);
	while (poll(&data, 1, 0) > 0)
		if (!discard(fd))
			return true;
	return false;
}

void await_drop(int fd)
{
	for (int waited = 0; !hangs_up_within(fd, 1000); waited++)
		if (waited == PATIENCE_S)
			errx(1, "not dropped in %d s", PATIENCE_S);
	close(fd);
	puts("dropped");
}

void need(bool connected)
{
	if (!connected)
		errx(1, "the module hung up, though we had done nothing wrong");
}
