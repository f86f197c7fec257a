// SPDX-License-Identifier: GPL-2.0
/*
 * Makes one call, and sees that the host has written nothing around what it was given.
 */

#include <linux/gfp.h>
#include <linux/io.h>
#include <linux/kvm_para.h>
#include <linux/sched.h>

#include "malformed.h"

#define ARRAY_ORDER	2
#define ARRAY_ROOM	(PAGE_SIZE << ARRAY_ORDER)
#define WORDS		(PAGE_SIZE / sizeof(u64))
#define UNANSWERED	0x5a5a5a5a

struct dd_request sent[DD_MAX_REQUESTS], answers[DD_MAX_REQUESTS];

/* All zero between calls.  An array begins in its second page. */
static void *array_room;

/* After each is a page of zeros, which an unaligned address runs into. */
static u64 *pages[DD_MAX_REQUESTS];
static u32 stamps[DD_MAX_REQUESTS], last_stamp;

int call_init(void)
{
	int i;

	array_room = (void *)__get_free_pages(GFP_KERNEL | __GFP_ZERO, ARRAY_ORDER);
	if (!array_room)
		return -ENOMEM;
	for (i = 0; i < DD_MAX_REQUESTS; i++) {
		pages[i] = (u64 *)__get_free_pages(GFP_KERNEL | __GFP_ZERO, 1);
		if (!pages[i]) {
			call_exit();
			return -ENOMEM;
		}
	}
	return 0;
}

void call_exit(void)
{
	int i;

	for (i = 0; i < DD_MAX_REQUESTS; i++)
		free_pages((unsigned long)pages[i], 1);
	free_pages((unsigned long)array_room, ARRAY_ORDER);
}

u64 page_of(unsigned int index)
{
	return virt_to_phys(pages[index]);
}

/* What the request's page held when the call began.  No two are the same. */
u32 stamp_of(unsigned int index)
{
	return stamps[index];
}

static u64 word_of(u32 stamp, unsigned int at)
{
	return (u64)stamp << 32 | at;
}

bool page_holds(unsigned int index, u32 stamp)
{
	unsigned int at;

	for (at = 0; at < WORDS; at++)
		if (pages[index][at] != word_of(stamp, at))
			return false;
	return true;
}

static void stamp_page(unsigned int index)
{
	unsigned int at;

	stamps[index] = ++last_stamp;
	for (at = 0; at < WORDS; at++)
		pages[index][at] = word_of(last_stamp, at);
}

static void check_zero(void *data, size_t size, const char *what)
{
	if (!memchr_inv(data, 0, size))
		return;
	violation("the host wrote beyond %s", what);
	memset(data, 0, size);
}

u64 array_at(unsigned int offset)
{
	return virt_to_phys(array_room) + PAGE_SIZE + offset;
}

/*
 * Lay out @nr of sent[] at array_at(@offset), tell the host that there are @count at
 * @address, and leave what has become of them in answers[].
 */
long call_host(unsigned int nr, unsigned int offset, u64 address, u64 count, u64 epoch)
{
	void *array = array_room + PAGE_SIZE + offset;
	size_t size = nr * sizeof(*sent);
	unsigned int i;
	long result;

	for (i = 0; i < nr; i++) {
		sent[i].status = UNANSWERED;
		stamp_page(i);
	}
	memcpy(array, sent, size);
	result = kvm_hypercall3(KVM_HC_PAGE_CACHE, address, count, epoch);
	memcpy(answers, array, size);
	memset(array, 0, size);

	check_zero(array_room, ARRAY_ROOM, "the array");
	for (i = 0; i < nr; i++)
		check_zero(pages[i] + WORDS, PAGE_SIZE, "a page");
	cond_resched();
	return result;
}

void check_unserved(unsigned int first, unsigned int nr)
{
	unsigned int i;

	for (i = first; i < nr; i++)
		if (memcmp(&answers[i], &sent[i], sizeof(*sent)) || !page_holds(i, stamps[i]))
			violation("request %u, of op %u, was not to be served", i, sent[i].op);
}
