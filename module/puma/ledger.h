/* SPDX-License-Identifier: GPL-2.0 */
#ifndef PUMA_LEDGER_H
#define PUMA_LEDGER_H

#include <linux/types.h>

/**
 * struct puma_ledger - What a borrower believes that one lender holds.
 * @nr_slots: The length of each array.
 * @nr_used: Bits set in @used.
 * @nr_unwanted: Bits set in @unwanted.
 * @cursor: Where the search for a slot starts.
 * @drop_cursor: Where the search for unwanted slots starts.
 * @serials: The serial number of the page in each used slot.
 * @used: The slots that hold a page.
 * @unwanted: Free slots that the lender has yet to be told to empty.
 *
 * The caller provides the locking.
 */
struct puma_ledger {
	u32 nr_slots;
	u32 nr_used;
	u32 nr_unwanted;
	u32 cursor;
	u32 drop_cursor;
	u32 *serials;
	unsigned long *used;
	unsigned long *unwanted;
};

int puma_ledger_init(struct puma_ledger *ledger, u32 nr_slots);
void puma_ledger_destroy(struct puma_ledger *ledger);
u32 puma_ledger_add(struct puma_ledger *ledger, u32 serial);
bool puma_ledger_holds(const struct puma_ledger *ledger, u32 slot, u32 serial);
bool puma_ledger_lose(struct puma_ledger *ledger, u32 slot);
void puma_ledger_drop(struct puma_ledger *ledger, u32 slot);
unsigned int puma_ledger_take_unwanted(struct puma_ledger *ledger, u32 *slots,
				       unsigned int max);

#endif /* PUMA_LEDGER_H */
