// SPDX-License-Identifier: GPL-2.0
/*
 * The guest's side of the hypercall.
 *
 * Every call first carries what waits in the outbox, so a get never overtakes its
 * put, and a reader's exit also serves reclaim.  Nothing here allocates memory.
 */

#define pr_fmt(fmt) "doubledecker: " fmt

#include <linux/cleanup.h>
#include <linux/io.h>
#include <linux/kvm_para.h>
#include <linux/panic_notifier.h>
#include <linux/random.h>
#include <linux/reboot.h>
#include <linux/workqueue.h>

#include "guest.h"

#define RETRY	(2 * HZ)
#define LINGER	HZ

static void send_outbox(struct work_struct *work);
static void say_hello(struct work_struct *work);

static struct workqueue_struct *workqueue;
static DECLARE_WORK(sender, send_outbox);
static DECLARE_DELAYED_WORK(late_sender, send_outbox);
static DECLARE_DELAYED_WORK(greeter, say_hello);

static DEFINE_MUTEX(call_mutex);	/* one call at a time, and all below */
static struct dd_request *requests;	/* and one more, for say_bye() */
static u64 epoch;			/* zero while the host does not know us */
static u64 taken;

static long call(unsigned int nr, u64 in_epoch)
{
	return kvm_hypercall3(KVM_HC_PAGE_CACHE, __pa(requests), nr, in_epoch);
}

static long connect(void)
{
	u64 next = get_random_u64() | 1;
	long err;

	requests[0] = (struct dd_request){ .op = DD_HELLO, .value = DD_VERSION };
	err = call(1, next);
	if (err) {
		queue_delayed_work(workqueue, &greeter, RETRY);
		return err;
	}
	epoch = next;
	dd_outbox_restart(true);
	queue_work(workqueue, &sender);
	return 0;
}

static void say_hello(struct work_struct *work)
{
	guard(mutex)(&call_mutex);
	if (!connect())
		pr_info("connected to the host's cache\n");
}

/* Returns false if the host has forgotten us, and the requests have no answers. */
static bool exchange(unsigned int nr)
{
	long err = nr ? call(nr, epoch) : 0;

	if (!err)
		err = dd_outbox_answered(requests, nr);
	if (!err)
		return true;
	pr_info("lost the host's cache (%ld)\n", err);
	epoch = 0;
	dd_outbox_restart(false);
	queue_delayed_work(workqueue, &greeter, 0);
	return false;
}

/*
 * Begin a call with the last of the outbox, having sent the rest.  Returns how
 * many requests that is, which leaves room for one more; or -ENOTCONN.
 *
 * What is added meanwhile is left to the sender, or reclaim could starve a reader.
 */
static int begin(void)
{
	unsigned int nr, until = dd_outbox_head();
	bool more;

	while (epoch) {
		nr = dd_outbox_collect(requests, DD_MAX_REQUESTS - 1, until, &more);
		if (!more)
			return nr;
		exchange(nr);
	}
	return -ENOTCONN;
}

void dd_caller_drain(void)
{
	int nr;

	guard(mutex)(&call_mutex);
	nr = begin();
	if (nr >= 0)
		exchange(nr);
}

static void send_outbox(struct work_struct *work)
{
	dd_caller_drain();
}

void dd_caller_kick(void)
{
	queue_work(workqueue, &sender);
}

/* For what can wait for another call to carry it, but not for ever. */
void dd_caller_kick_later(void)
{
	queue_delayed_work(workqueue, &late_sender, LINGER);
}

/* Cleancache drops each ticket that it has fetched.  The host need not hear of it. */
bool dd_caller_just_took(u64 ticket)
{
	return READ_ONCE(taken) == ticket;
}

static void end_first(struct list_head *fetches, bool hit)
{
	struct cleancache_fetch *fetch = list_first_entry(fetches, typeof(*fetch), list);

	list_del(&fetch->list);
	WRITE_ONCE(taken, fetch->ticket.id);
	cleancache_end_fetch(fetch, hit ? CLEANCACHE_HIT_EXCLUSIVE : CLEANCACHE_MISS);
}

void dd_caller_get(struct list_head *fetches)
{
	struct cleancache_fetch *fetch;
	int first, nr;
	bool answered;

	guard(mutex)(&call_mutex);
	while (!list_empty(fetches)) {
		first = begin();
		if (first < 0) {
			end_first(fetches, false);
			continue;
		}

		nr = first;
		list_for_each_entry(fetch, fetches, list) {
			requests[nr++] = (struct dd_request){
				.op = DD_GET,
				.slot = dd_slot_of(fetch->ticket.id),
				.ticket = dd_number_of(fetch->ticket.id),
				.address = page_to_phys(fetch->page),
			};
			if (nr == DD_MAX_REQUESTS || nr - first == DD_MAX_GETS)
				break;
		}
		answered = exchange(nr);
		for (; first < nr; first++)
			end_first(fetches, answered && !requests[first].status);
	}
}

void dd_caller_usage(unsigned int slot, struct cleancache_pool_usage *usage)
{
	int nr;

	guard(mutex)(&call_mutex);
	nr = begin();
	if (nr < 0)
		return;
	requests[nr] = (struct dd_request){ .op = DD_STAT_POOL, .slot = slot };
	if (!exchange(nr + 1) || requests[nr].status)
		return;
	usage->used = requests[nr].ticket;
	usage->entitlement = requests[nr].address;
	usage->evictions = requests[nr].value;
}

/* This needs no lock: after a panic, its holder may have been stopped. */
static int say_bye(struct notifier_block *block, unsigned long action, void *data)
{
	struct dd_request *bye = &requests[DD_MAX_REQUESTS];
	u64 last = READ_ONCE(epoch);

	*bye = (struct dd_request){ .op = DD_BYE };
	if (last)
		kvm_hypercall3(KVM_HC_PAGE_CACHE, __pa(bye), 1, last);
	return NOTIFY_DONE;
}

static int leave(struct notifier_block *block, unsigned long action, void *data)
{
	disable_delayed_work_sync(&greeter);

	guard(mutex)(&call_mutex);
	say_bye(block, action, data);
	epoch = 0;
	dd_outbox_restart(false);
	return NOTIFY_DONE;
}

/* KVM notices neither a guest that stays halted nor a kexec. */
static struct notifier_block on_panic = { .notifier_call = say_bye };
static struct notifier_block on_reboot = { .notifier_call = leave };

int dd_caller_init(void)
{
	long err;

	requests = kmalloc_array(DD_MAX_REQUESTS + 1, sizeof(*requests), GFP_KERNEL);
	if (!requests)
		return -ENOMEM;
	workqueue = alloc_workqueue("doubledecker", WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	if (!workqueue) {
		kfree(requests);
		return -ENOMEM;
	}

	atomic_notifier_chain_register(&panic_notifier_list, &on_panic);
	register_reboot_notifier(&on_reboot);

	guard(mutex)(&call_mutex);
	err = connect();
	if (err)
		pr_info("the host offers no cache (%ld); running uncached until it does\n", err);
	return 0;
}

void dd_caller_exit(void)
{
	unregister_reboot_notifier(&on_reboot);
	leave(NULL, 0, NULL);
	atomic_notifier_chain_unregister(&panic_notifier_list, &on_panic);
	disable_delayed_work_sync(&late_sender);
	destroy_workqueue(workqueue);
	kfree(requests);
}
