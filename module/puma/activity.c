// SPDX-License-Identifier: GPL-2.0
/*
 * The activity detectors: does this machine want its memory for itself?
 *
 * The shadow detector sees pages being read again that lending pushed out.  It
 * is quick, but falls silent as soon as the working set fits.  The pressure
 * detector then sees it being activated while the inactive list runs short.  It
 * also sees a demand that causes no refault, such as for anonymous memory.
 *
 * Either stops us from accepting pages for a while.  Those that we hold are
 * still served, until reclaim takes them.
 */

#include <linux/jiffies.h>
#include <linux/mm.h>
#include <linux/string.h>

#include "lender.h"

/* Thresholds are for the last second, which is looked at this many times. */
#define LOOKS	10

/* With this share of RAM free, whoever wanted memory has let it go. */
#define PLENTY_DIVISOR	8

/*
 * One sign of our own: lent pages evicted, less those accepted.  While puts keep
 * coming, it is they that reclaim, and we take back nothing but free pages.
 */
#define SIGN_SHRINKAGE	NR_LENDING_SIGNS
#define NR_SIGNS	(NR_LENDING_SIGNS + 1)

/* All but the verdict is the work's alone. */
static unsigned long history[LOOKS][NR_SIGNS];
static unsigned int oldest;
static unsigned long paused_at;
static enum puma_lend_state verdict;

static void look(struct work_struct *work);

static DECLARE_DELAYED_WORK(look_work, look);

static void read_signs(unsigned long *counts)
{
	lending_read_signs(counts);
	counts[SIGN_SHRINKAGE] = atomic_long_read(&puma_stats[PUMA_LEND_EVICTED]) -
				 atomic_long_read(&puma_stats[PUMA_LEND_ACCEPTED]);
}

static enum puma_lend_state detect(const unsigned long *now, const unsigned long *then)
{
	unsigned int detectors = READ_ONCE(puma_settings.detectors);
	long seen[NR_SIGNS];
	int sign;

	for (sign = 0; sign < NR_SIGNS; sign++)
		seen[sign] = now[sign] - then[sign];

	if ((detectors & PUMA_DETECT_SHADOW) &&
	    seen[LENDING_REFAULTS] >= READ_ONCE(puma_settings.refault_threshold))
		return PUMA_PAUSED_REFAULTS;
	if (!(detectors & PUMA_DETECT_PRESSURE))
		return PUMA_LENDING;

	/* A long active list that nothing is joining is merely stale. */
	if (seen[LENDING_IMBALANCES] &&
	    seen[LENDING_ACTIVATIONS] >= READ_ONCE(puma_settings.activation_threshold))
		return PUMA_PAUSED_PRESSURE;
	if (max(seen[LENDING_TAKEN_BACK], seen[SIGN_SHRINKAGE]) >=
	    READ_ONCE(puma_settings.takeback_threshold))
		return PUMA_PAUSED_PRESSURE;
	return PUMA_LENDING;
}

static void set_verdict(enum puma_lend_state state)
{
	if (verdict == PUMA_LENDING && state != PUMA_LENDING)
		puma_count(PUMA_LEND_PAUSES, 1);
	WRITE_ONCE(verdict, state);
	atomic_long_set(&puma_stats[PUMA_LEND_BUSY], state != PUMA_LENDING);
}

static void forget_history(void)
{
	unsigned int i;

	read_signs(history[0]);
	for (i = 1; i < LOOKS; i++)
		memcpy(history[i], history[0], sizeof(history[i]));
}

static void look(struct work_struct *work)
{
	unsigned long pause = msecs_to_jiffies(READ_ONCE(puma_settings.pause_ms));
	unsigned long now[NR_SIGNS];
	enum puma_lend_state state;

	read_signs(now);
	state = detect(now, history[oldest]);
	memcpy(history[oldest], now, sizeof(now));
	oldest = (oldest + 1) % LOOKS;

	if (!READ_ONCE(puma_settings.detectors) ||
	    lending_free_pages() > totalram_pages() / PLENTY_DIVISOR) {
		forget_history();
		set_verdict(PUMA_LENDING);
	} else if (state != PUMA_LENDING) {
		/* Only fresh signs extend the pause. */
		forget_history();
		paused_at = jiffies;
		set_verdict(state);
	} else if (jiffies - paused_at >= pause) {
		set_verdict(PUMA_LENDING);
	}
	queue_delayed_work(system_highpri_wq, &look_work, HZ / LOOKS);
}

enum puma_lend_state puma_lend_state(void)
{
	return READ_ONCE(puma_settings.lend_paused) ? PUMA_PAUSED_MANUAL :
						      READ_ONCE(verdict);
}

/* We begin to lend. */
int puma_activity_start(void)
{
	int err = lender_register(&puma_settings.lender);

	if (err)
		return err;
	forget_history();
	queue_delayed_work(system_highpri_wq, &look_work, HZ / LOOKS);
	return 0;
}

void puma_activity_stop(void)
{
	cancel_delayed_work_sync(&look_work);
	set_verdict(PUMA_LENDING);
	lender_unregister(&puma_settings.lender);
}
