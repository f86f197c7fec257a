// SPDX-License-Identifier: GPL-2.0
/*
 * A plan is words and numbers, in the order read here.  The harness has checked
 * that it makes sense: see harness/pagecommons/workloads/wml/plan.py.
 */
#include "flowrun.h"

/* A fileset this large, two wide, still has paths that fit PATH_SIZE. */
#define MAX_COUNT	(1 << 24)

struct plan plan;

static FILE *file;

static _Noreturn void damaged(void)
{
	fail("the plan makes no sense near byte %ld", ftell(file));
}

static void word(char text[NAME_SIZE])
{
	if (fscanf(file, "%127s", text) != 1)
		damaged();
}

static void expect(const char *keyword)
{
	char text[NAME_SIZE];

	word(text);
	if (strcmp(text, keyword))
		damaged();
}

static long integer(long least, long most)
{
	long value;

	if (fscanf(file, "%ld", &value) != 1 || value < least || value > most)
		damaged();
	return value;
}

static double real(void)
{
	double value;

	if (fscanf(file, "%lf", &value) != 1 || !(value >= 0))
		damaged();
	return value;
}

static void read_fileset(struct fileset *set)
{
	expect("fileset");
	word(set->name);
	set->count = integer(1, MAX_COUNT);
	set->present = integer(0, set->count);
	set->width = integer(2, MAX_COUNT);
	set->access = integer(O_RDONLY, O_RDWR);
	set->sizes.base = real();
	set->sizes.spread = real();
	set->sizes.shape = real();
	set->sizes.round = real();
	set->sizes.low = real();
	set->sizes.high = real();
}

static void read_step(struct step *step, int step_count)
{
	int set;

	word(step->name);
	step->flowop = flowop_named(step->name);
	if (!step->flowop)
		damaged();
	word(step->name);
	set = integer(-1, plan.set_count - 1);
	step->set = set < 0 ? NULL : &plan.sets[set];
	step->fd = integer(0, MAX_HANDLES - 1);
	step->srcfd = integer(0, MAX_HANDLES - 1);
	step->target = integer(-1, step_count - 1);
	step->iters = integer(0, LONG_MAX);
	step->iosize = integer(0, INT_MAX);
	step->workingset = integer(0, LONG_MAX);
	step->value = integer(0, INT_MAX);
	step->random = integer(0, 1);
	step->direct = integer(0, 1);
	step->sync = integer(0, 1);
	step->no_readahead = integer(0, 1);
}

static void read_thread(struct thread *thread)
{
	expect("thread");
	thread->process = integer(0, plan.process_count - 1);
	thread->instances = integer(0, MAX_COUNT);
	thread->memsize = integer(0, LONG_MAX);
	thread->step_count = integer(1, MAX_COUNT);
	thread->steps = allocate(thread->step_count, sizeof(*thread->steps));
	for (int i = 0; i < thread->step_count; i++)
		read_step(&thread->steps[i], thread->step_count);
}

void plan_read(const char *path)
{
	file = fopen(path, "r");
	if (!file)
		fail("%s: %m", path);
	expect("plan");
	plan.rate = integer(0, LONG_MAX);
	plan.set_count = integer(0, MAX_COUNT);
	plan.process_count = integer(0, MAX_COUNT);
	plan.thread_count = integer(0, MAX_COUNT);
	plan.sets = allocate(plan.set_count, sizeof(*plan.sets));
	plan.threads = allocate(plan.thread_count, sizeof(*plan.threads));
	for (int i = 0; i < plan.set_count; i++)
		read_fileset(&plan.sets[i]);
	for (int i = 0; i < plan.thread_count; i++)
		read_thread(&plan.threads[i]);
	fclose(file);
}
