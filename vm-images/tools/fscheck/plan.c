// SPDX-License-Identifier: GPL-2.0
/*
 * Turns the seed into a sequence of operations, without touching a file.  So
 * each process can work the sequence out for itself, and a report can go back
 * to any part of it.
 *
 * A cache of evicted pages goes wrong only if a page is evicted, changed and
 * read, in that order and before anything else heals it.  Independent random
 * operations seldom do that.  So they come in scenes: one operation, with
 * evictions and reads around its range, and often near the last scene's.
 *
 * Scenes are dealt from a shuffled deck.  The first deck has one card of each
 * kind, so that a short run tries everything; later ones follow the weights.
 *
 * No expression here draws twice: compilers differ in the order of evaluation.
 */
#include "fscheck.h"

#define TRIES	64
/* With MADV_RANDOM each page is a request of its own, which is slow. */
#define MOST_UNBATCHED	(8L * PAGE)

/* SplitMix64 */
static uint64_t draw(struct plan *plan)
{
	uint64_t x = plan->random += 0x9e3779b97f4a7c15;

	x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
	x = (x ^ x >> 27) * 0x94d049bb133111eb;
	return x ^ x >> 31;
}

static off_t below(struct plan *plan, off_t bound)
{
	return draw(plan) % bound;
}

static bool percent(struct plan *plan, int chance)
{
	return below(plan, 100) < chance;
}

static off_t any_length(struct plan *plan)
{
	static const int scales[] = { 4, 10, 11, 12, 13, 14, 15, 16, 17, 18, 30 };
	off_t scale = 1L << scales[below(plan, ARRAY_SIZE(scales))];

	return 1 + below(plan, MIN(scale, options.file_size));
}

/* A unit for offsets and lengths: from bytes, through small blocks, to large folios. */
static off_t any_grain(struct plan *plan, enum alignment alignment)
{
	static const off_t grains[] = { 1, 1, 1, 512, 1024, 1024, 1024, PAGE, PAGE, 16384, 65536 };
	const off_t least[] = { [BYTES] = 1, [SECTORS] = sector_size, [BLOCKS] = block_size };
	off_t grain = grains[below(plan, ARRAY_SIZE(grains))];

	return MAX(grain, least[alignment]);
}

static off_t near(struct plan *plan, off_t offset)
{
	off_t reach = PAGE << below(plan, 5);

	offset += below(plan, 2 * reach) - reach;
	return MAX(0, MIN(offset, options.file_size - 1));
}

static struct side side_at(const struct plan *plan, int file, off_t offset)
{
	return (struct side){ file, offset, plan->sizes[file], plan->sizes[file] };
}

static struct side any_side(struct plan *plan)
{
	int file = below(plan, options.files);
	int choice = below(plan, 8);

	if (choice == 0)
		return side_at(plan, file, near(plan, plan->sizes[file]));
	if (choice == 1 || !plan->sizes[file])
		return side_at(plan, file, below(plan, options.file_size));
	return side_at(plan, file, below(plan, plan->sizes[file]));
}

static bool is_unbatched(enum kind kind)
{
	return kind == MMAP_READ_RANDOM || kind == MMAP_WRITE_RANDOM;
}

/* The longest range that the operation's shape allows at its offset. */
static off_t room(const struct op *op)
{
	const struct side *main = &op->main;

	if (is_unbatched(op->kind))
		return MIN(main->size - main->offset, MOST_UNBATCHED);
	switch (type_of(op)->shape) {
	case INSIDE:
		return main->size - main->offset;
	case REMOVED:
		return main->size - main->offset - 1;
	case INSERTED:
		return main->offset < main->size ? options.file_size - main->size : 0;
	default:
		return options.file_size - main->offset;
	}
}

static bool place_range(struct plan *plan, struct op *op)
{
	struct side *main = &op->main, *other = &op->other;
	bool paired = type_of(op)->other_access != UNUSED;
	off_t grain = any_grain(plan, type_of(op)->alignment);
	off_t length = any_length(plan), most;

	main->offset = round_down(main->offset, grain);
	other->offset = round_down(other->offset, grain);
	most = room(op);
	if (paired)
		most = MIN(most, other->size - other->offset);
	if (paired && main->file == other->file)
		most = MIN(most, labs(main->offset - other->offset));
	op->length = MIN(roundup(length, grain), round_down(most, grain));
	return op->length > 0;
}

static bool place_end(struct plan *plan, struct op *op)
{
	struct side *main = &op->main;
	off_t grain = any_grain(plan, BYTES);
	off_t size = percent(plan, 50) ? near(plan, main->size) : main->offset;

	main->new_size = round_down(size, grain);
	main->offset = MIN(main->size, main->new_size);
	op->length = labs(main->size - main->new_size);
	return op->length > 0;
}

static bool place_whole(struct op *op)
{
	op->main.new_size = op->main.offset;
	op->main.offset = 0;
	op->other.offset = 0;
	op->length = options.file_size;
	return type_of(op)->other_access == UNUSED ||
	       (op->main.file != op->other.file && op->other.size);
}

/* Choose the operation's files and range.  Fails if the files' sizes leave it no room. */
static bool place(struct plan *plan, struct op *op)
{
	enum shape shape = type_of(op)->shape;

	for (int try = 0; try < TRIES; try++) {
		if (percent(plan, 40))
			op->main = side_at(plan, plan->focus.file, near(plan, plan->focus.offset));
		else
			op->main = any_side(plan);
		op->other = any_side(plan);
		if (shape >= WHOLE ? place_whole(op) :
		    shape == RESIZING ? place_end(plan, op) : place_range(plan, op))
			return true;
	}
	return false;
}

static void add(struct plan *plan, struct op op)
{
	if (availability[op.kind] != AVAILABLE)
		return;
	op.number = ++plan->planned;
	op.process = plan->scenes % options.processes;
	op.dice = draw(plan);
	derive_sizes(&op);
	if (type_of(&op)->other_access != UNUSED)
		plan->sizes[op.other.file] = op.other.new_size;
	plan->sizes[op.main.file] = op.main.new_size;
	plan->scene[op.number % ARRAY_SIZE(plan->scene)] = op;
}

/* Add an operation on as much of a range as lies in the file, if any does. */
static void add_inside(struct plan *plan, enum kind kind, int file, off_t start, off_t end)
{
	struct op op = { .kind = kind, .main = side_at(plan, file, MAX(0, start)) };

	op.length = MIN(end, op.main.size) - op.main.offset;
	if (op.length > 0)
		add(plan, op);
}

static void add_around(struct plan *plan, enum kind kind, const struct side *side, off_t length)
{
	off_t before = any_length(plan);
	off_t after = any_length(plan);

	add_inside(plan, kind, side->file, side->offset - before, side->offset + length + after);
}

static void add_eviction(struct plan *plan, const struct side *side, off_t length)
{
	if (percent(plan, 30))
		add_inside(plan, PAGEOUT_FILE, side->file, 0, options.file_size);
	else
		add_around(plan, PAGEOUT, side, length);
}

static void add_cached_read(struct plan *plan, const struct side *side, off_t length)
{
	enum kind kind = percent(plan, 50) ? READ : below(plan, KINDS);

	while (op_types[kind].access != READS || op_types[kind].uncached ||
	       availability[kind] != AVAILABLE)
		kind = below(plan, KINDS);

	if (is_unbatched(kind))
		add_inside(plan, kind, side->file, side->offset, side->offset + MOST_UNBATCHED);
	else if (percent(plan, 20))
		add_inside(plan, kind, side->file, 0, options.file_size);
	else
		add_around(plan, kind, side, length);
}

static void add_filling(struct plan *plan, int file)
{
	struct op op = { .kind = WRITE, .main = side_at(plan, file, 0) };

	op.length = options.file_size - below(plan, options.file_size / 2);
	if (availability[WRITE] == SKIPPED) {
		op.kind = DIRECT_WRITE;
		op.length = round_down(op.length, block_size);
	}
	add(plan, op);
}

/* Leave the range as it is; or evicted; or evicted, and then changed in the page cache. */
static void set_stage(struct plan *plan, const struct side *side, off_t length)
{
	int choice = below(plan, 10);
	off_t offset;

	if (choice < 2)
		return;
	add_eviction(plan, side, length);
	if (choice < 6)
		return;
	/* This makes folios that reach well beyond the range. */
	if (choice < 8) {
		add_around(plan, WRITE, side, length);
		return;
	}
	add_cached_read(plan, side, length);
	offset = near(plan, side->offset);
	add_inside(plan, WRITE, side->file, offset, offset + 1 + below(plan, 2 * PAGE));
}

static void inspect(struct plan *plan, const struct side *side, off_t length)
{
	if (percent(plan, 35))
		add_eviction(plan, side, length);
	if (percent(plan, 80))
		add_cached_read(plan, side, length);
}

static void add_change(struct plan *plan, struct op op)
{
	bool changes_both = type_of(&op)->other_access >= WRITES;
	struct op copy = op;

	/* Ranges are seldom alike by chance. */
	copy.kind = SENDFILE;
	if (op.kind == DEDUPE && percent(plan, 75))
		add(plan, copy);

	set_stage(plan, &op.main, op.length);
	if (changes_both)
		set_stage(plan, &op.other, op.length);
	add(plan, op);
	inspect(plan, &op.main, op.length);
	if (changes_both)
		inspect(plan, &op.other, op.length);

	/* Or the files would soon be mostly holes. */
	if (op.kind == RECREATE && percent(plan, 75))
		add_filling(plan, op.main.file);
	if (op.kind == RENAME_OVER && percent(plan, 75))
		add_filling(plan, op.other.file);
}

/* Most hits come from these, and they find a stale page however far it is from the scenes. */
static void add_sweep(struct plan *plan, int file)
{
	add_inside(plan, PAGEOUT_FILE, file, 0, options.file_size);
	add_inside(plan, READ, file, 0, options.file_size);
}

static void shuffle(struct plan *plan, bool weighted)
{
	for (int kind = 0; kind < KINDS; kind++) {
		int copies = weighted ? op_types[kind].weight : 1;

		while (availability[kind] == AVAILABLE && copies--) {
			int place = below(plan, plan->cards + 1);

			plan->deck[plan->cards++] = plan->deck[place];
			plan->deck[place] = kind;
		}
	}
}

static void add_scene(struct plan *plan)
{
	struct op op = { };

	if (!plan->cards)
		shuffle(plan, true);
	op.kind = plan->deck[--plan->cards];
	if (!place(plan, &op))
		return;
	plan->focus = op.main;

	if (type_of(&op)->access >= WRITES) {
		add_change(plan, op);
		return;
	}
	if (op.kind == READ && percent(plan, 75)) {
		add_sweep(plan, op.main.file);
		return;
	}
	if (op.kind == READAHEAD || op.kind == REMOUNT || type_of(&op)->access == READS)
		add_eviction(plan, &op.main, op.length);
	add(plan, op);
}

void plan_start(struct plan *plan)
{
	*plan = (struct plan){ .random = options.seed };
	shuffle(plan, false);
}

struct op plan_next(struct plan *plan)
{
	for (; plan->taken == plan->planned; plan->scenes++) {
		if (plan->scenes < (uint64_t)options.files)
			add_filling(plan, plan->scenes);
		else
			add_scene(plan);
	}
	return plan->scene[++plan->taken % ARRAY_SIZE(plan->scene)];
}
