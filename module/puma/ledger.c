// SPDX-License-Identifier: GPL-2.0
/*
 * The borrower's index of a lender's slots.
 *
 * It lets a page that the lender has evicted miss without a message.  It is
 * allocated whole when the connection is made, so that reclaim, which adds to
 * it, never allocates; and it records unwanted slots in a bitmap rather than a
 * queue, so that nothing can overflow.
 */

#include <linux/bitmap.h>
#include <linux/vmalloc.h>

#include "ledger.h"
#include "puma.h"

int puma_ledger_init(struct puma_ledger *ledger, u32 nr_slots)
{
	*ledger = (struct puma_ledger){
		.nr_slots = nr_slots,
		/* kmalloc() would round up to a power of two. */
		.serials = __vcalloc(nr_slots, sizeof(u32), PUMA_GFP_PEER),
		.used = puma_bitmap_alloc(nr_slots),
		.unwanted = puma_bitmap_alloc(nr_slots),
	};
	return ledger->serials && ledger->used && ledger->unwanted ? 0 : -ENOMEM;
}

/* Also for a ledger that is zeroed, or whose initialisation failed. */
void puma_ledger_destroy(struct puma_ledger *ledger)
{
	puma_count(PUMA_BORROWED_PAGES, -(long)ledger->nr_used);
	kvfree(ledger->serials);
	kvfree(ledger->used);
	kvfree(ledger->unwanted);
}

/*
 * Choose a slot for a new page.  Slots are taken in rotation, so when all are
 * used, the one at the cursor is about the oldest.
 */
u32 puma_ledger_add(struct puma_ledger *ledger, u32 serial)
{
	u32 slot = ledger->cursor;

	if (ledger->nr_used < ledger->nr_slots) {
		slot = find_next_zero_bit(ledger->used, ledger->nr_slots, slot);
		if (slot == ledger->nr_slots)
			slot = find_first_zero_bit(ledger->used, ledger->nr_slots);
		__set_bit(slot, ledger->used);
		ledger->nr_used++;
		puma_count(PUMA_BORROWED_PAGES, 1);
	}

	/* The put will replace the old page; a later drop would take the new. */
	if (__test_and_clear_bit(slot, ledger->unwanted))
		ledger->nr_unwanted--;

	ledger->serials[slot] = serial;
	ledger->cursor = (slot + 1) % ledger->nr_slots;
	return slot;
}

/* @slot may come from an earlier connection, and be out of range. */
bool puma_ledger_holds(const struct puma_ledger *ledger, u32 slot, u32 serial)
{
	return slot < ledger->nr_slots && test_bit(slot, ledger->used) &&
	       ledger->serials[slot] == serial;
}

/* The lender has emptied @slot.  Returns true if that is news. */
bool puma_ledger_lose(struct puma_ledger *ledger, u32 slot)
{
	if (!__test_and_clear_bit(slot, ledger->used))
		return false;
	ledger->nr_used--;
	puma_count(PUMA_BORROWED_PAGES, -1);
	return true;
}

/* We have no more use for the page in @slot. */
void puma_ledger_drop(struct puma_ledger *ledger, u32 slot)
{
	if (puma_ledger_lose(ledger, slot)) {
		__set_bit(slot, ledger->unwanted);
		ledger->nr_unwanted++;
	}
}

unsigned int puma_ledger_take_unwanted(struct puma_ledger *ledger, u32 *slots,
				       unsigned int max)
{
	unsigned int i, nr = min(max, ledger->nr_unwanted);
	u32 slot = ledger->drop_cursor;

	for (i = 0; i < nr; i++) {
		slot = find_next_bit_wrap(ledger->unwanted, ledger->nr_slots, slot);
		__clear_bit(slot, ledger->unwanted);
		slots[i] = slot;
	}
	ledger->drop_cursor = slot;
	ledger->nr_unwanted -= nr;
	return nr;
}
