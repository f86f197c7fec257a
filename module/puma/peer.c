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

	puma_count(PUMA_CONNECTIONS, 1);
	puma_backend_attach(peer->id, session);
	err = puma_session_run(session);
	puma_backend_detach(peer->id);
	puma_session_close(session);
release:
	sock_release(sock);
	return err;
}

static int peer_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct puma_peer *peer = data;
	int err, reported = 0;

	set_user_nice(current, PUMA_THREAD_NICE);
	while (!kthread_should_stop()) {
		err = peer_borrow(peer);
		if (err == -EPROTO)
			puma_count(PUMA_PROTOCOL_ERRORS, 1);
		if (err != reported && !kthread_should_stop())
			pr_info_ratelimited("puma: no link to lender %pISpc: error %d\n",
					    &peer->address, err);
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
	peer->thread = thread;
	if (thread)
		wake_up_process(thread);
	return 0;
}

const char *puma_peer_state(struct puma_peer *peer)
{
	return peer->thread ? puma_backend_state(peer->id) : "idle";
}

void puma_peer_destroy(struct puma_peer *peer)
{
	peer_stop(peer);
	puma_backend_put_id(peer->id);
}
