// SPDX-License-Identifier: GPL-2.0
/*
 * Serves one borrower, from a thread of its own.
 *
 * A borrower's pages go when its connection does.  It can name only its own
 * slots, and whatever it sends, it costs us one fixed buffer beside them.
 */

#include <linux/kthread.h>
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <net/sock.h>

#include "lender.h"

/*
 * Pings, and requests for slots that are empty, come out of an allowance.  An
 * honest borrower asks in vain once at most, and drops in vain once, for each
 * page that it has put.
 */
#define ALLOWANCE_AT_FIRST	4096
#define ALLOWANCE_PER_SECOND	100
#define ALLOWANCE_PER_PUT	2

struct puma_client {
	struct sockaddr_storage address;
	struct task_struct *thread;
	bool admitted;
	bool finished;
	struct puma_store store;
	long allowance;				/* the thread's */
	unsigned long allowed_at;		/* likewise */
	struct puma_message message;		/* likewise */
	struct page *pages[PUMA_MAX_BATCH];	/* likewise */
	struct puma_message notice;		/* send_notices()'s */
	struct puma_link link;
};

static void send_notices(struct work_struct *work)
{
	struct puma_client *client = container_of(work, typeof(*client),
						  store.notify.work);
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

/* Add @change to the allowance, which cannot be saved up without limit. */
static int settle(struct puma_client *client, long change)
{
	long most = ALLOWANCE_AT_FIRST + (long)ALLOWANCE_PER_PUT * client->store.nr_slots;
	unsigned long seconds = (jiffies - client->allowed_at) / HZ;

	client->allowed_at += seconds * HZ;
	change += seconds * ALLOWANCE_PER_SECOND;
	client->allowance = min(client->allowance + change, most);
	return client->allowance < 0 ? -PUMA_EFLOOD : 0;
}

static int serve_put(struct puma_client *client, struct puma_message *message)
{
	unsigned int i;

	for (i = 0; i < message->count; i++) {
		const void *data = puma_link_receive_page(&client->link);

		if (IS_ERR(data))
			return PTR_ERR(data);
		puma_store_put(&client->store, message->slots[i], data);
	}
	return settle(client, ALLOWANCE_PER_PUT * message->count);
}

static int serve_get(struct puma_client *client, struct puma_message *message)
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
	err = puma_link_send(&client->link, message, client->pages, nr_pages) ?:
	      settle(client, (long)nr_pages - message->count);
	while (nr_pages)
		put_page(client->pages[--nr_pages]);
	return err;
}

static int serve_drop(struct puma_client *client, struct puma_message *message)
{
	unsigned int i;
	long futile = 0;

	for (i = 0; i < message->count; i++)
		futile += !puma_store_drop(&client->store, message->slots[i]);
	/* Version 1 lets a borrower drop a page that it has not sent. */
	return client->link.version == PUMA_VERSION_OPEN ? 0 : settle(client, -futile);
}

static int serve_ping(struct puma_client *client, struct puma_message *message)
{
	message->type = PUMA_MSG_PONG;
	if (client->link.version != PUMA_VERSION_OPEN) {
		message->count = PUMA_PONG_WORDS;
		message->slots[PUMA_PONG_ROOM] = puma_store_room(&client->store);
		message->slots[PUMA_PONG_STATE] = puma_lend_state();
	}
	return settle(client, -1) ?: puma_link_send(&client->link, message, NULL, 0);
}

static int serve_message(struct puma_client *client)
{
	struct puma_message *message = &client->message;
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
		return serve_drop(client, message);
	case PUMA_MSG_PING:
		return serve_ping(client, message);
	default:
		return -PUMA_EMALFORMED;
	}
}

/* Nothing is set aside for a peer until it has shown that it has the key. */
static int admit(struct puma_client *client)
{
	u32 nr_slots = puma_stores_offer();
	int err;

	err = puma_link_greet(&client->link, true, &nr_slots) ?:
	      puma_store_open(&client->store, &client->address, nr_slots, send_notices);
	if (err)
		return err;

	client->allowance = ALLOWANCE_AT_FIRST;
	client->allowed_at = jiffies;
	WRITE_ONCE(client->admitted, true);
	set_user_nice(current, PUMA_THREAD_NICE);
	return 0;
}

static int client_thread(void *data)
{
	unsigned int noio = memalloc_noio_save();
	struct puma_client *client = data;
	int err = admit(client);

	while (!err && !kthread_should_stop())
		err = serve_message(client);
	if (puma_count_offence(err))
		pr_info_ratelimited("puma: dropped borrower %pISpc: error %d\n",
				    &client->address, err);

	/* First, so that a notice being sent gives up. */
	puma_link_shutdown(&client->link);
	if (client->admitted)
		puma_store_close(&client->store);
	WRITE_ONCE(client->finished, true);
	memalloc_noio_restore(noio);
	return 0;
}

/* Serve @sock, which becomes the client's.  On failure, returns NULL. */
struct puma_client *puma_client_start(struct socket *sock,
				      const struct sockaddr_storage *address)
{
	struct puma_client *client = kvzalloc(sizeof(*client), PUMA_GFP_PEER);

	if (!client)
		return NULL;
	client->address = *address;
	puma_link_init(&client->link, sock);

	client->thread = kthread_create(client_thread, client, "puma-lend/%u",
					puma_address_port(address));
	if (IS_ERR(client->thread)) {
		kvfree(client);
		return NULL;
	}

	/* It exits by itself when the connection ends. */
	get_task_struct(client->thread);
	wake_up_process(client->thread);
	return client;
}

bool puma_client_from(struct puma_client *client, const struct sockaddr_storage *host)
{
	return puma_address_same_host(&client->address, host);
}

bool puma_client_admitted(struct puma_client *client)
{
	return READ_ONCE(client->admitted);
}

bool puma_client_finished(struct puma_client *client)
{
	return READ_ONCE(client->finished);
}

void puma_client_disconnect(struct puma_client *client)
{
	puma_link_shutdown(&client->link);
}

void puma_client_free(struct puma_client *client)
{
	/* The thread may be waiting for a notice that is stuck in the socket. */
	puma_link_shutdown(&client->link);
	kthread_stop_put(client->thread);
	puma_link_destroy(&client->link);
	/* Or what it never read would stay queued, beyond any bound of ours. */
	sock_no_linger(client->link.sock->sk);
	sock_release(client->link.sock);
	kvfree(client);
}
