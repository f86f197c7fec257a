// SPDX-License-Identifier: GPL-2.0
/*
 * Messages over a TCP connection.
 *
 * But for puma_link_try_send(), everything here blocks, in a thread of ours,
 * until kthread_stop() or puma_link_shutdown() interrupts it.  Our traffic can
 * always be dropped, so, unlike a network block device's, it gets no emergency
 * reserves.
 */

#include <crypto/utils.h>
#include <linux/mm.h>
#include <linux/random.h>
#include <linux/tcp.h>
#include <net/inet_connection_sock.h>
#include <net/sock.h>

#include "link.h"
#include "puma.h"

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

/* Also for a link that is zeroed. */
void puma_link_destroy(struct puma_link *link)
{
	memzero_explicit(&link->ours, sizeof(link->ours));
	memzero_explicit(&link->theirs, sizeof(link->theirs));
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
	unsigned long patient_until = jiffies + (PUMA_DEAD_SECONDS - 1) * HZ;
	int sent = kernel_sendmsg(link->sock, &msg, vec, nr, length);

	if (sent == length)
		return 0;

	/* Nothing may follow part of a message. */
	puma_link_shutdown(link);
	if (time_after(jiffies, patient_until))
		return -PUMA_ETIMEOUT;
	return sent < 0 ? sent : -ECONNRESET;
}

static void start_clock(struct puma_link *link, unsigned int seconds)
{
	link->timed = true;
	link->deadline = jiffies + seconds * HZ;
}

/*
 * Wait for @length bytes, which stay valid until the next call.  Taking all
 * that has arrived makes a small message one trip into TCP, not three.
 */
static const void *peek(struct puma_link *link, size_t length)
{
	while (link->end - link->start < length) {
		struct msghdr msg = {};
		struct kvec vec;
		long patience = MAX_SCHEDULE_TIMEOUT;
		int received;

		if (link->timed)
			patience = max_t(long, link->deadline - jiffies, 0);
		WRITE_ONCE(link->sock->sk->sk_rcvtimeo, patience);

		link->end -= link->start;
		memmove(link->buffer, link->buffer + link->start, link->end);
		link->start = 0;

		vec.iov_base = link->buffer + link->end;
		vec.iov_len = sizeof(link->buffer) - link->end;
		received = kernel_recvmsg(link->sock, &msg, &vec, 1,
					  vec.iov_len, 0);
		if (received == -EAGAIN)
			return ERR_PTR(-PUMA_ETIMEOUT);
		if (received <= 0)
			return ERR_PTR(received ?: -ECONNRESET);
		link->end += received;
	}

	return link->buffer + link->start;
}

static const void *consume(struct puma_link *link, size_t length)
{
	const void *bytes = peek(link, length);

	if (!IS_ERR(bytes))
		link->start += length;
	return bytes;
}

static int send_bytes(struct puma_link *link, void *bytes, size_t length)
{
	struct kvec vec = { bytes, length };

	return send_all(link, &vec, 1, length);
}

/* Each side proves that it has @key, without waiting for the other's proof. */
static int authenticate(struct puma_link *link, bool lending, const u8 *key,
			const struct puma_transcript *transcript)
{
	u8 proof[PUMA_KEY_SIZE];
	const void *theirs;
	int err;

	puma_auth_derive(proof, key, lending ? PUMA_LENDER_PROOF : PUMA_BORROWER_PROOF,
			 transcript);
	err = send_bytes(link, proof, sizeof(proof));
	if (err)
		return err;

	theirs = consume(link, sizeof(proof));
	if (IS_ERR(theirs))
		return PTR_ERR(theirs);
	puma_auth_derive(proof, key, lending ? PUMA_BORROWER_PROOF : PUMA_LENDER_PROOF,
			 transcript);
	if (crypto_memneq(theirs, proof, sizeof(proof)))
		return -PUMA_EAUTH;

	puma_auth_derive((lending ? &link->theirs : &link->ours)->key, key,
			 PUMA_BORROWER_TAG_KEY, transcript);
	puma_auth_derive((lending ? &link->ours : &link->theirs)->key, key,
			 PUMA_LENDER_TAG_KEY, transcript);
	return 0;
}

static int greet(struct puma_link *link, bool lending, const u8 *key, u32 *nr_slots)
{
	struct puma_transcript transcript;
	struct puma_challenge *ours = lending ? &transcript.lender : &transcript.borrower;
	struct puma_challenge *theirs = lending ? &transcript.borrower : &transcript.lender;
	bool open = link->version == PUMA_VERSION_OPEN;
	const void *bytes;
	u32 offered;
	int err;

	puma_encode_hello(&ours->hello, link->version, lending ? *nr_slots : 0);
	err = get_random_bytes_wait(ours->nonce, sizeof(ours->nonce)) ?:
	      send_bytes(link, ours, open ? sizeof(ours->hello) : sizeof(*ours));
	if (err)
		return err;

	start_clock(link, HELLO_SECONDS);
	bytes = consume(link, sizeof(theirs->hello));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	memcpy(&theirs->hello, bytes, sizeof(theirs->hello));
	err = puma_decode_hello(&theirs->hello, link->version, lending ? &offered : nr_slots);
	if (err || open)
		return err;

	bytes = consume(link, sizeof(theirs->nonce));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	memcpy(theirs->nonce, bytes, sizeof(theirs->nonce));
	return authenticate(link, lending, key, &transcript);
}

/* Do the handshake, in which the lender offers *@nr_slots and the borrower learns it. */
int puma_link_greet(struct puma_link *link, bool lending, u32 *nr_slots)
{
	struct puma_credentials credentials;
	int err = puma_auth_credentials(&credentials);

	if (err)
		return err;
	link->version = credentials.version;
	err = greet(link, lending, credentials.key, nr_slots);
	memzero_explicit(&credentials, sizeof(credentials));
	return err;
}

static size_t tag_size(struct puma_link *link)
{
	return link->version == PUMA_VERSION_OPEN ? 0 : PUMA_TAG_SIZE;
}

static struct kvec encode(struct puma_link *link, const struct puma_message *message)
{
	size_t length = puma_encode_head(&link->head, message);
	u8 *head = (u8 *)&link->head;

	WARN_ON_ONCE(link->unsent.iov_len);

	if (tag_size(link))
		puma_auth_tag(&link->ours, head, length, head + length);
	return (struct kvec){ head, length + tag_size(link) };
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
 * Receive a message up to its pages.  It is authentic, its count suits it and
 * its slots are below @nr_slots; the caller checks its type.
 */
int puma_link_receive(struct puma_link *link, struct puma_message *message,
		      u32 nr_slots)
{
	u8 tag[PUMA_TAG_SIZE];
	const void *bytes;
	size_t length;
	int err;

	/* A peer that always has more to say must not keep the CPU. */
	cond_resched();

	/* The peer may be silent between messages, but not within one. */
	link->timed = false;
	bytes = peek(link, 1);
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	start_clock(link, PUMA_DEAD_SECONDS);

	bytes = peek(link, sizeof(struct puma_header));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	err = puma_decode_header(bytes, message);
	if (err)
		return err;

	length = sizeof(struct puma_header) + puma_slots_size(message);
	bytes = consume(link, length + tag_size(link));
	if (IS_ERR(bytes))
		return PTR_ERR(bytes);
	if (tag_size(link)) {
		puma_auth_tag(&link->theirs, bytes, length, tag);
		if (crypto_memneq(tag, bytes + length, sizeof(tag)))
			return -PUMA_EAUTH;
	}
	return puma_check_count(message, link->version) ?:
	       puma_decode_slots(bytes + sizeof(struct puma_header), message, nr_slots);
}

/* The message's next page, valid until the next receive, or an ERR_PTR(). */
const void *puma_link_receive_page(struct puma_link *link)
{
	return consume(link, PAGE_SIZE);
}
