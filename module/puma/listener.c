// SPDX-License-Identifier: GPL-2.0
/*
 * Accepts connections, and bounds their number.
 */

#include <linux/cleanup.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>
#include <linux/swap.h>
#include <net/sock.h>

#include "lender.h"

/* Room for as many handshakes as borrowers. */
#define MAX_CLIENTS	(2 * PUMA_MAX_BORROWERS)

/* How long what remains of a finished client may linger. */
#define REAP_INTERVAL	(10 * HZ)

struct listener {
	struct sockaddr_storage address;
	struct socket *sock;
	struct task_struct *thread;
};

static DEFINE_MUTEX(listener_mutex);	/* covers active_listener */
static struct listener *active_listener;

/* Oldest first.  The listener's thread alone changes them. */
static DEFINE_MUTEX(clients_mutex);
static struct puma_client *clients[MAX_CLIENTS];
static unsigned int nr_clients;

static void remove_client(unsigned int i)
{
	struct puma_client *client = clients[i];

	scoped_guard(mutex, &clients_mutex) {
		nr_clients--;
		memmove(&clients[i], &clients[i + 1], (nr_clients - i) * sizeof(*clients));
	}
	puma_client_free(client);
}

static void remove_clients(bool all)
{
	unsigned int i = nr_clients;

	while (i--)
		if (all || puma_client_finished(clients[i]))
			remove_client(i);
}

/* End the oldest handshake: of those from @host, or of all if that is NULL. */
static bool displace_stranger(const struct sockaddr_storage *host)
{
	unsigned int i;

	for (i = 0; i < nr_clients; i++) {
		if (!puma_client_admitted(clients[i]) &&
		    (!host || puma_client_from(clients[i], host))) {
			puma_count_offence(-PUMA_EFLOOD);
			remove_client(i);
			return true;
		}
	}
	return false;
}

static void add_client(struct socket *sock)
{
	struct sockaddr_storage address = {};
	struct puma_client *client = NULL;

	if (kernel_getpeername(sock, (struct sockaddr *)&address) < 0) {
		sock_release(sock);
		return;
	}

	/* A host that opens connections without end displaces only its own. */
	if (nr_clients == MAX_CLIENTS && !displace_stranger(&address))
		displace_stranger(NULL);

	/* Held while it starts, so that a change of key cannot miss it. */
	guard(mutex)(&clients_mutex);

	if (nr_clients < MAX_CLIENTS)
		client = puma_client_start(sock, &address);
	if (client)
		clients[nr_clients++] = client;
	else
		sock_release(sock);
}

/* End every connection.  Their pages go a moment later. */
void puma_lender_disconnect(void)
{
	unsigned int i;

	guard(mutex)(&clients_mutex);

	for (i = 0; i < nr_clients; i++)
		puma_client_disconnect(clients[i]);
}

static int listener_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct listener *listener = data;
	struct socket *sock;

	WRITE_ONCE(listener->sock->sk->sk_rcvtimeo, REAP_INTERVAL);
	while (!kthread_should_stop()) {
		int err = kernel_accept(listener->sock, &sock, 0);

		remove_clients(false);
		if (!err)
			add_client(sock);
		else if (err != -EAGAIN)
			schedule_timeout_interruptible(HZ / 10);
		cond_resched();
	}

	remove_clients(true);
	memalloc_noio_restore(noio);
	return 0;
}

/* The listener is bound, and its thread is yet to be woken. */
static struct listener *listener_create(const struct sockaddr_storage *address)
{
	struct listener *listener = kzalloc(sizeof(*listener), GFP_KERNEL);
	int err;

	if (!listener)
		return ERR_PTR(-ENOMEM);
	listener->address = *address;

	err = puma_socket_create(address->ss_family, &listener->sock);
	if (err)
		goto free;
	sock_set_reuseaddr(listener->sock->sk);
	err = kernel_bind(listener->sock, (struct sockaddr *)&listener->address,
			  sizeof(listener->address));
	if (err)
		goto release;
	err = kernel_listen(listener->sock, MAX_CLIENTS);
	if (err)
		goto release;

	listener->thread = kthread_create(listener_thread, listener, "puma-listen");
	if (!IS_ERR(listener->thread))
		return listener;
	err = PTR_ERR(listener->thread);
release:
	sock_release(listener->sock);
free:
	kfree(listener);
	return ERR_PTR(err);
}

static void listener_destroy(struct listener *listener)
{
	kthread_stop(listener->thread);
	sock_release(listener->sock);
	kfree(listener);
}

/*
 * Lend at @address, or stop if it is AF_UNSPEC, which cannot fail.  A change
 * disconnects every borrower; an error changes nothing.
 */
int puma_lender_listen(const struct sockaddr_storage *address)
{
	struct listener *listener = NULL;
	int err;

	guard(mutex)(&listener_mutex);

	if (active_listener &&
	    !memcmp(address, &active_listener->address, sizeof(*address)))
		return 0;

	if (address->ss_family != AF_UNSPEC) {
		if (!reclaim_allows_lending())
			return -EOPNOTSUPP;
		listener = listener_create(address);
		if (IS_ERR(listener))
			return PTR_ERR(listener);
	}

	if (listener && !active_listener) {
		err = puma_activity_start();
		if (err) {
			listener_destroy(listener);
			return err;
		}
	}

	/* There is one table of clients, so the old must go before any new come. */
	if (active_listener)
		listener_destroy(active_listener);
	if (active_listener && !listener)
		puma_activity_stop();
	active_listener = listener;
	if (!listener)
		return 0;

	if (!puma_auth_possible())
		pr_notice("puma: no borrower can connect until a key is set\n");
	wake_up_process(listener->thread);
	return 0;
}

void puma_lender_address(struct sockaddr_storage *address)
{
	guard(mutex)(&listener_mutex);

	if (active_listener)
		*address = active_listener->address;
	else
		address->ss_family = AF_UNSPEC;
}
