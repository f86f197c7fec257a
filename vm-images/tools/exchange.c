// SPDX-License-Identifier: GPL-2.0
/*
 * Time a bare TCP exchange: a small request, and a page in answer.
 *
 *   exchange answer ADDRESS PORT		serves one connection
 *   exchange ask ADDRESS PORT MILLISECONDS
 *
 * The asker warms up for a quarter of that time, then prints how many
 * exchanges it made and how long they took.  Both sides block.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define REQUEST		16
#define ANSWER		4096
#define CONNECT_US	(60 * 1000000LL)

static char buffer[ANSWER];

static long long microseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

static long bounded(const char *text, long most)
{
	char *end;
	long value = strtol(text, &end, 10);

	if (*end || value < 1 || value > most)
		errx(2, "%s is not a number from 1 to %ld", text, most);
	return value;
}

/* An accepted socket inherits the options. */
static int new_socket(void)
{
	int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;

	if (fd < 0 || setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) ||
	    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)))
		err(1, "socket");
	return fd;
}

static void put(int fd, ssize_t size)
{
	if (send(fd, buffer, size, MSG_NOSIGNAL) != size)
		err(1, "send");
}

/* Returns false once the other side has closed. */
static bool get(int fd, ssize_t size)
{
	ssize_t got = recv(fd, buffer, size, MSG_WAITALL);

	if (got < 0)
		err(1, "recv");
	return got == size;
}

static void answer(const struct sockaddr_in *address)
{
	int fd = new_socket();

	if (bind(fd, (const struct sockaddr *)address, sizeof(*address)) || listen(fd, 1))
		err(1, "listen");
	fd = accept(fd, NULL, NULL);
	if (fd < 0)
		err(1, "accept");
	while (get(fd, REQUEST))
		put(fd, ANSWER);
}

/* Reading the clock can cost a system call, so it is read only between batches. */
static long long exchanges(int fd, long batch, long long limit, long long *took)
{
	long long count = 0, began = microseconds();

	do {
		do {
			put(fd, REQUEST);
			if (!get(fd, ANSWER))
				errx(1, "the other side has closed");
		} while (++count % batch);
		*took = microseconds() - began;
	} while (*took < limit);
	return count;
}

static void ask(const struct sockaddr_in *address, long long limit)
{
	long long deadline = microseconds() + CONNECT_US, count, took;
	int fd = new_socket();

	/* The other side may not be listening yet. */
	while (connect(fd, (const struct sockaddr *)address, sizeof(*address))) {
		if (errno != ECONNREFUSED || microseconds() > deadline)
			err(1, "connect");
		close(fd);
		usleep(50000);
		fd = new_socket();
	}
	count = exchanges(fd, 1, limit / 4, &took);
	count = exchanges(fd, count / 8 + 1, limit, &took);
	printf("exchanges %lld microseconds %lld\n", count, took);
}

int main(int argc, char **argv)
{
	struct sockaddr_in address = { .sin_family = AF_INET };
	bool asks = argc == 5 && !strcmp(argv[1], "ask");

	if (!asks && (argc != 4 || strcmp(argv[1], "answer")))
		errx(2, "usage: exchange answer ADDRESS PORT | ask ADDRESS PORT MILLISECONDS");
	if (inet_pton(AF_INET, argv[2], &address.sin_addr) != 1)
		errx(2, "%s is not an IPv4 address", argv[2]);
	address.sin_port = htons(bounded(argv[3], 65535));
	if (asks)
		ask(&address, 1000LL * bounded(argv[4], 3600000));
	else
		answer(&address);
	return 0;
}
