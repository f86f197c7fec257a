// SPDX-License-Identifier: GPL-2.0
/*
 * Accepts borrowers, and serves each from a thread of its own.
 *
 * A borrower's pages go when its connection does.  It can name only its own
 * slots, and whatever it sends, it costs us one fixed buffer beside them.
 */

#include <linux/cleanup.h>
#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/swap.h>
#include <net/sock.h>

#include "lender.h"
#include "link.h"

/* How long what remains of a finished client may linger. */
#define REAP_INTERVAL	(10 * HZ)

struct client {
	unsigned int id;
	struct task_struct *thread;
	bool finished;
	struct puma_store store;
	struct puma_message message;		/* the thread's */
	struct page *pages[PUMA_MAX_BATCH];	/* likewise */
	struct puma_message notice;		/* send_notices()'s */
	struct puma_link link;
};

struct listener {
	struct sockaddr_storage address;
	struct socket *sock;
	struct task_struct *thread;
	struct client *clients[PUMA_MAX_BORROWERS];	/* the thread's */
};

static DEFINE_MUTEX(listener_mutex);	/* covers active_listener */
static struct listener *active_listener;

static void send_notices(struct work_struct *work)
{
	struct client *client = container_of(work, struct client, store.notify.work);
	struct puma_message *notice = &client->notice;
	unsigned int noio = memalloc_noio_save();

	notice->type = PUMA_MSG_LOST;
	do {
		cond_resched();
		notice->count = puma_store_take_lost(&client->store, notice->slots,
						     PUMA_MAX_BATCH);
	} while (notice->count && !puma_link_send(&client->link, notice, NULL, 0));
	memalloc_noio_restore(noio);
}

static int serve_put(struct client *client, struct puma_message *message)
{
	unsigned int i;

	for (i = 0; i < message->count; i++) {
		const void *data = puma_link_receive_page(&client->link);

		if (IS_ERR(data))
			return PTR_ERR(data);
		puma_store_put(&client->store, message->slots[i], data);
	}
	return 0;
}

static int serve_get(struct client *client, struct puma_message *message)
{
	unsigned int i, nr_pages = 0;
	int err;

	for (i = 0; i < message->count; i++) {
		struct folio *folio = puma_store_get(&client->store, message->slots[i]);

		if (folio)
			client->pages[nr_pages++] = folio_page(folio, 0);
		else
			message->slots[i] |= PUMA_SLOT_ABSENT;
	}
	puma_count(PUMA_LEND_SERVED, nr_pages);

	message->type = PUMA_MSG_PAGES;
	err = puma_link_send(&client->link, message, client->pages, nr_pages);
	while (nr_pages)
		put_page(client->pages[--nr_pages]);
	return err;
}

static int serve_message(struct client *client)
{
	struct puma_message *message = &client->message;
	unsigned int i;
	int err;

	err = puma_link_receive(&client->link, message, client->store.nr_slots);
	if (err)
		return err;

	switch (message->type) {
	case PUMA_MSG_PUT:
		return serve_put(client, message);
	case PUMA_MSG_GET:
		return serve_get(client, message);
	case PUMA_MSG_DROP:
		for (i = 0; i < message->count; i++)
			puma_store_drop(&client->store, message->slots[i]);
		return 0;
	case PUMA_MSG_PING:
		message->type = PUMA_MSG_PONG;
		message->count = 0;
		return puma_link_send(&client->link, message, NULL, 0);
	default:
		return -EPROTO;
	}
}

static int client_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct client *client = data;
	u32 offered;
	int err;

	set_user_nice(current, PUMA_THREAD_NICE);
	if (puma_store_open(&client->store, client->id, send_notices)) {
		puma_link_shutdown(&client->link);
		goto out;
	}

	err = puma_link_greet(&client->link, client->store.nr_slots, &offered);
	while (!err && !kthread_should_stop())
		err = serve_message(client);
	if (err == -EPROTO)
		puma_count(PUMA_PROTOCOL_ERRORS, 1);

	/* First, so that a notice being sent gives up. */
	puma_link_shutdown(&client->link);
	puma_store_close(&client->store);
out:
	WRITE_ONCE(client->finished, true);
	memalloc_noio_restore(noio);
	return 0;
}

static struct client *client_start(struct socket *sock, unsigned int id)
{
	struct client *client = kvzalloc(sizeof(*client), PUMA_GFP_PEER);

	if (!client)
		return NULL;
	client->id = id;
	puma_link_init(&client->link, sock);

	client->thread = kthread_create(client_thread, client, "puma-lend/%u", id);
	if (IS_ERR(client->thread)) {
		kvfree(client);
		return NULL;
	}

	/* It exits by itself when the connection ends. */
	get_task_struct(client->thread);
	wake_up_process(client->thread);
	return client;
}

static void client_free(struct client *client)
{
	/* The thread may be waiting for a notice that is stuck in the socket. */
	puma_link_shutdown(&client->link);
	kthread_stop_put(client->thread);
	sock_release(client->link.sock);
	kvfree(client);
}

static void free_clients(struct listener *listener, bool all)
{
	unsigned int id;

	for (id = 0; id < PUMA_MAX_BORROWERS; id++) {
		struct client *client = listener->clients[id];

		if (client && (all || READ_ONCE(client->finished))) {
			client_free(client);
			listener->clients[id] = NULL;
		}
	}
}

static void admit(struct listener *listener, struct socket *sock)
{
	unsigned int id = 0;

	while (id < PUMA_MAX_BORROWERS && listener->clients[id])
		id++;
	if (id < PUMA_MAX_BORROWERS) {
		listener->clients[id] = client_start(sock, id);
		if (listener->clients[id])
			return;
	}
	sock_release(sock);
}

static int listener_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct listener *listener = data;
	struct socket *sock;

	WRITE_ONCE(listener->sock->sk->sk_rcvtimeo, REAP_INTERVAL);
	while (!kthread_should_stop()) {
		int err = kernel_accept(listener->sock, &sock, 0);

		free_clients(listener, false);
		if (!err)
			admit(listener, sock);
		else if (err != -EAGAIN)
			schedule_timeout_interruptible(HZ / 10);
		cond_resched();
	}

	free_clients(listener, true);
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
	err = kernel_listen(listener->sock, PUMA_MAX_BORROWERS);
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

	/* Store ids are global, so the old clients must go before any new come. */
	if (active_listener)
		listener_destroy(active_listener);
	active_listener = listener;
	if (listener)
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
