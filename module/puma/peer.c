// SPDX-License-Identifier: GPL-2.0
/*
 * A thread for each lender, which keeps a session open to it.
 */

#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "borrower.h"
#include "link.h"

#define RETRY_DELAY	HZ

/* Connect, and borrow until the connection ends.  Returns why it did. */
static int peer_borrow(struct puma_peer *peer)
{
	struct puma_session *session;
	struct socket *sock;
	int err;

	if (!puma_auth_possible())
		return -ENOKEY;
	err = puma_socket_create(peer->address.ss_family, &sock);
	if (err)
		return err;
	err = kernel_connect(sock, (struct sockaddr *)&peer->address,
			     sizeof(peer->address), 0);
	if (err)
		goto release;

	session = puma_session_open(sock, peer->id);
	if (IS_ERR(session)) {
		err = PTR_ERR(session);
		goto release;
	}

	WRITE_ONCE(peer->error, 0);
	puma_count(PUMA_CONNECTIONS, 1);
	puma_backend_attach(peer->id, session);
	err = puma_session_run(session);
	puma_backend_detach(peer->id);
	puma_session_close(session);
release:
	sock_release(sock);
	return err;
}

static const char *reason(int err)
{
	switch (-err) {
	case 0:
		return "none";
	case ENOKEY:
		return "no-key";
	case EUSERS:
		return "lender-full";
	case PUMA_EAUTH:
		return "wrong-key";
	case PUMA_EVERSION:
		return "wrong-version";
	case PUMA_EALTERED:
	case PUMA_EFLOOD:
	case PUMA_EMALFORMED:
		return "misbehaved";
	default:
		return "unreachable";
	}
}

static int peer_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct puma_peer *peer = data;
	int err, reported = 0;

	set_user_nice(current, PUMA_THREAD_NICE);
	while (!kthread_should_stop()) {
		err = peer_borrow(peer);
		/* We ended that one ourselves, to get new keys or settings. */
		if (err == -ESTALE)
			continue;
		WRITE_ONCE(peer->error, err);
		puma_count_offence(err);
		if (err != reported && !kthread_should_stop())
			pr_info_ratelimited("puma: no link to lender %pISpc: %s (error %d)\n",
					    &peer->address, reason(err), err);
		reported = err;
		schedule_timeout_interruptible(RETRY_DELAY);
	}
	memalloc_noio_restore(noio);
	return 0;
}

static void peer_stop(struct puma_peer *peer)
{
	if (peer->thread)
		kthread_stop(peer->thread);
	peer->thread = NULL;
}

int puma_peer_init(struct puma_peer *peer)
{
	int id = puma_backend_get_id();

	if (id < 0)
		return id;
	*peer = (struct puma_peer){ .id = id };
	return 0;
}

/* Whatever the old address held for us is lost. */
int puma_peer_set_address(struct puma_peer *peer,
			  const struct sockaddr_storage *address)
{
	struct task_struct *thread = NULL;

	if (!memcmp(address, &peer->address, sizeof(*address)))
		return 0;

	if (address->ss_family != AF_UNSPEC) {
		thread = kthread_create(peer_thread, peer, "puma-send/%u", peer->id);
		if (IS_ERR(thread))
			return PTR_ERR(thread);
	}

	peer_stop(peer);
	peer->address = *address;
	peer->error = 0;
	peer->thread = thread;
	if (thread)
		wake_up_process(thread);
	return 0;
}

struct puma_peer_status puma_peer_status(struct puma_peer *peer)
{
	struct puma_peer_status status = {
		.state = peer->thread ? "connecting" : "idle",
		.reason = reason(READ_ONCE(peer->error)),
	};

	puma_backend_status(peer->id, &status);
	return status;
}

void puma_peer_destroy(struct puma_peer *peer)
{
	peer_stop(peer);
	puma_backend_put_id(peer->id);
}
