// SPDX-License-Identifier: GPL-2.0
/*
 * Messages over a TCP connection.
 *
 * But for puma_link_try_send(), everything here blocks, in a thread of ours,
 * until kthread_stop() or puma_link_shutdown() interrupts it.  Our traffic can
 * always be dropped, so, unlike a network block device's, it gets no emergency
 * reserves.
 */

#include <linux/mm.h>
#include <linux/tcp.h>
#include <net/inet_connection_sock.h>
#include <net/sock.h>

#include "link.h"

#define HELLO_SECONDS		5
#define KEEPALIVE_SECONDS	5

/*
 * A machine that is reclaiming hard drops packets.  TCP's usual 200 ms before
 * it retransmits would turn each into a missed deadline.
 */
#define MIN_RETRANSMIT_MS	20

/* A get waits behind the puts that the sockets have buffered. */
#define SOCKET_BUFFER		SZ_256K

/* Without MSG_EOR, TCP may hold a message back in the hope of more. */
#define SEND_FLAGS		(MSG_NOSIGNAL | MSG_EOR)

static void socket_setup(struct sock *sk)
{
	sk->sk_allocation = GFP_NOIO;
	sk->sk_use_task_frag = false;

	lock_sock(sk);
	sk->sk_userlocks |= SOCK_SNDBUF_LOCK;
	WRITE_ONCE(sk->sk_sndbuf, 2 * SOCKET_BUFFER);
	inet_csk(sk)->icsk_rto_min = msecs_to_jiffies(MIN_RETRANSMIT_MS);
	release_sock(sk);
	sock_set_rcvbuf(sk, SOCKET_BUFFER);
}

int puma_socket_create(sa_family_t family, struct socket **sock)
{
	int err = sock_create_kern(&init_net, family, SOCK_STREAM, IPPROTO_TCP,
				   sock);

	if (err)
		return err;
	socket_setup((*sock)->sk);
	/* This bounds connecting too. */
	sock_set_sndtimeo((*sock)->sk, HELLO_SECONDS);
	return 0;
}

/* @sock is connected, and remains the caller's to release. */
void puma_link_init(struct puma_link *link, struct socket *sock)
{
	struct sock *sk = sock->sk;

	link->sock = sock;
	mutex_init(&link->send_mutex);

	socket_setup(sk);
	sock_set_sndtimeo(sk, PUMA_DEAD_SECONDS);
	sock_set_keepalive(sk);
	tcp_sock_set_nodelay(sk);
	tcp_sock_set_keepidle(sk, KEEPALIVE_SECONDS);
	tcp_sock_set_keepintvl(sk, KEEPALIVE_SECONDS);
	tcp_sock_set_user_timeout(sk, PUMA_DEAD_SECONDS * MSEC_PER_SEC);
}

/* Fail every send, and every receive that would wait, now and from now on. */
void puma_link_shutdown(struct puma_link *link)
{
	kernel_sock_shutdown(link->sock, SHUT_RDWR);
}

static int send_all(struct puma_link *link, struct kvec *vec, size_t nr,
		    size_t length)
{
	struct msghdr msg = { .msg_flags = SEND_FLAGS };
	int sent = kernel_sendmsg(link->sock, &msg, vec, nr, length);

	if (sent == length)
		return 0;

	/* Nothing may follow part of a message. */
	puma_link_shutdown(link);
	return sent < 0 ? sent : -ETIMEDOUT;
}

/*
 * Consume @length bytes, which stay valid until the next call.  Taking all
 * that has arrived makes a small message one trip into TCP, not three.
 */
static const void *consume(struct puma_link *link, size_t length)
{
	while (link->end - link->start < length) {
		struct msghdr msg = {};
		struct kvec vec;
		int received;

		link->end -= link->start;
		memmove(link->buffer, link->buffer + link->start, link->end);
		link->start = 0;

		vec.iov_base = link->buffer + link->end;
		vec.iov_len = sizeof(link->buffer) - link->end;
		received = kernel_recvmsg(link->sock, &msg, &vec, 1,
					  vec.iov_len, 0);
		if (received <= 0)
			return ERR_PTR(received ?: -ECONNRESET);
		link->end += received;
	}

	link->start += length;
	return link->buffer + link->start - length;
}

/* Exchange hellos, in which each side offers a number of slots. */
int puma_link_greet(struct puma_link *link, u32 offered, u32 *peer_offers)
{
	struct puma_hello ours;
	struct kvec vec = { &ours, sizeof(ours) };
	struct sock *sk = link->sock->sk;
	const void *theirs;
	int err;

	puma_encode_hello(&ours, offered);
	err = send_all(link, &vec, 1, sizeof(ours));
	if (err)
		return err;

	WRITE_ONCE(sk->sk_rcvtimeo, HELLO_SECONDS * HZ);
	theirs = consume(link, sizeof(struct puma_hello));
	WRITE_ONCE(sk->sk_rcvtimeo, MAX_SCHEDULE_TIMEOUT);
	if (IS_ERR(theirs))
		return PTR_ERR(theirs);

	return puma_decode_hello(theirs, peer_offers);
}

static struct kvec encode(struct puma_link *link, const struct puma_message *message)
{
	WARN_ON_ONCE(link->unsent.iov_len);

	return (struct kvec){ &link->head, puma_encode_head(&link->head, message) };
}

/* The pages are copied, and may be reused as soon as this returns. */
int puma_link_send(struct puma_link *link, const struct puma_message *message,
		   struct page **pages, unsigned int nr_pages)
{
	unsigned int i;

	guard(mutex)(&link->send_mutex);

	link->vec[0] = encode(link, message);
	for (i = 0; i < nr_pages; i++)
		link->vec[1 + i] = (struct kvec){ page_address(pages[i]), PAGE_SIZE };

	return send_all(link, link->vec, 1 + nr_pages,
			link->vec[0].iov_len + nr_pages * PAGE_SIZE);
}

/*
 * Send a message that has no pages, without waiting for the peer.  If this
 * returns false, the link's next use must be puma_link_flush().
 */
bool puma_link_try_send(struct puma_link *link, const struct puma_message *message)
{
	struct msghdr msg = { .msg_flags = SEND_FLAGS | MSG_DONTWAIT };
	struct kvec vec;
	int sent;

	guard(mutex)(&link->send_mutex);

	vec = encode(link, message);
	sent = kernel_sendmsg(link->sock, &msg, &vec, 1, vec.iov_len);
	/* If the error lasts, the flush will report it. */
	sent = max(sent, 0);
	link->unsent = (struct kvec){ vec.iov_base + sent, vec.iov_len - sent };
	return !link->unsent.iov_len;
}

int puma_link_flush(struct puma_link *link)
{
	struct kvec vec;

	guard(mutex)(&link->send_mutex);

	vec = link->unsent;
	link->unsent.iov_len = 0;
	return send_all(link, &vec, 1, vec.iov_len);
}

/*
 * Receive a message up to its pages.  Its count is in range and its slots are
 * below @nr_slots; the caller checks its type.
 */
int puma_link_receive(struct puma_link *link, struct puma_message *message,
		      u32 nr_slots)
{
	const void *bytes;
	int err;

	/* A peer that always has more to say must not keep the CPU. */
	cond_resched();

	bytes = consume(link, sizeof(struct puma_header));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	err = puma_decode_header(bytes, message);
	if (err)
		return err;

	bytes = consume(link, puma_slots_size(message));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	return puma_decode_slots(bytes, message, nr_slots);
}

/* The message's next page, valid until the next receive, or an ERR_PTR(). */
const void *puma_link_receive_page(struct puma_link *link)
{
	return consume(link, PAGE_SIZE);
}
