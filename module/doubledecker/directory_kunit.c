// SPDX-License-Identifier: GPL-2.0
/*
 * Tests of the directory, and of eviction from it.
 */

#include <kunit/test.h>
#include <linux/prandom.h>
#include <linux/vmalloc.h>

#include "directory.c"
#include "evict.c"

#define CAPACITY	(20 * DD_BATCH)
#define NR_VMS		2
#define NR_POOLS	3
#define NR_OBJECTS	(8 * CAPACITY)

/* Objects are never used twice, so none waits for a grace period. */
struct world {
	struct dd_directory directory;
	struct dd_vm vms[NR_VMS];
	struct dd_pool pools[NR_VMS][NR_POOLS];
	struct list_head out;
	unsigned int nr_objects;
	struct dd_object objects[NR_OBJECTS];
};

static int world_init(struct kunit *test)
{
	struct world *world = vzalloc(sizeof(*world));
	int i;

	KUNIT_ASSERT_NOT_NULL(test, world);
	test->priv = world;
	INIT_LIST_HEAD(&world->out);
	world->directory.capacity[DD_MEMORY] = CAPACITY;
	world->directory.capacity[DD_SSD] = CAPACITY;
	for (i = 0; i < NR_VMS; i++) {
		KUNIT_ASSERT_EQ(test, dd_vm_init(&world->vms[i], 100), 0);
		KUNIT_ASSERT_EQ(test, dd_vm_add(&world->directory, &world->vms[i]), 0);
	}
	return 0;
}

static void world_exit(struct kunit *test)
{
	struct world *world = test->priv;
	int i;

	for (i = 0; world && i < NR_VMS; i++)
		if (world->vms[i].directory)
			dd_vm_destroy(&world->vms[i]);
	vfree(world);
}

static struct dd_pool *add_pool(struct kunit *test, int vm, u32 slot, u32 weight)
{
	struct world *world = test->priv;
	struct dd_pool *pool = &world->pools[vm][slot];

	*pool = (struct dd_pool){ .weight = weight };
	KUNIT_ASSERT_EQ(test, dd_pool_add(&world->vms[vm], slot, pool), 0);
	return pool;
}

static struct dd_object *new_object(struct kunit *test)
{
	struct world *world = test->priv;

	KUNIT_ASSERT_LT(test, world->nr_objects, NR_OBJECTS);
	return &world->objects[world->nr_objects++];
}

static int put_as(struct kunit *test, struct dd_pool *pool, u64 ticket)
{
	struct world *world = test->priv;

	return dd_insert(pool, new_object(test), ticket, &world->out);
}

/* Returns the last of their tickets. */
static u64 put(struct kunit *test, struct dd_pool *pool, unsigned int nr)
{
	while (nr--) {
		/* The table grows in a worker, and refuses objects if that falls behind. */
		flush_work(&pool->vm->objects.run_work);
		KUNIT_ASSERT_EQ(test, put_as(test, pool, pool->vm->last_ticket + 1), 0);
	}
	return pool->vm->last_ticket;
}

#define EXPECT_NEAR(test, pages, wanted) \
	KUNIT_EXPECT_LE(test, abs((s64)(pages) - (s64)(wanted)), DD_BATCH)

static void a_page_is_taken_once_and_only_by_its_vm(struct kunit *test)
{
	struct dd_pool *mine = add_pool(test, 0, 0, 1), *other = add_pool(test, 1, 0, 1);
	u64 ticket = put(test, mine, 1);
	struct world *world = test->priv;

	KUNIT_EXPECT_NULL(test, dd_take(other->vm, ticket));
	KUNIT_EXPECT_EQ(test, put_as(test, other, ticket), 0);
	KUNIT_EXPECT_PTR_EQ(test, dd_take(mine->vm, ticket), &world->objects[0]);
	KUNIT_EXPECT_NULL(test, dd_take(mine->vm, ticket));
	KUNIT_EXPECT_PTR_EQ(test, dd_take(other->vm, ticket), &world->objects[1]);
}

static void bad_slots_and_tickets_are_refused(struct kunit *test)
{
	struct dd_pool *pool = add_pool(test, 0, 0, 1), spare = {};

	KUNIT_EXPECT_EQ(test, dd_pool_add(pool->vm, 0, &spare), -EBUSY);
	KUNIT_EXPECT_EQ(test, dd_pool_add(pool->vm, DD_MAX_POOLS, &spare), -EINVAL);
	KUNIT_EXPECT_NULL(test, dd_pool_find(pool->vm, 1));
	KUNIT_EXPECT_NULL(test, dd_pool_find(pool->vm, U32_MAX));

	KUNIT_EXPECT_EQ(test, put_as(test, pool, 0), -EINVAL);
	KUNIT_EXPECT_EQ(test, put_as(test, pool, 7), 0);
	KUNIT_EXPECT_NOT_NULL(test, dd_take(pool->vm, 7));
	KUNIT_EXPECT_EQ(test, put_as(test, pool, 7), -EINVAL);

	pool->vm->directory->capacity[DD_MEMORY] = 0;
	KUNIT_EXPECT_EQ(test, put_as(test, pool, 8), -ENOSPC);
	KUNIT_EXPECT_EQ(test, dd_pool_floor(pool), 8);
}

static void only_a_full_store_evicts_and_the_oldest_go(struct kunit *test)
{
	struct dd_pool *pool = add_pool(test, 0, 0, 1);

	add_pool(test, 0, 1, 99);
	put(test, pool, CAPACITY);
	KUNIT_EXPECT_EQ(test, pool->evictions, 0);
	KUNIT_EXPECT_EQ(test, dd_pool_floor(pool), 0);

	put(test, pool, 1);
	KUNIT_EXPECT_EQ(test, pool->evictions, DD_BATCH);
	KUNIT_EXPECT_EQ(test, dd_pool_floor(pool), DD_BATCH);
	KUNIT_EXPECT_NULL(test, dd_take(pool->vm, DD_BATCH));
	KUNIT_EXPECT_NOT_NULL(test, dd_take(pool->vm, DD_BATCH + 1));
}

static void a_streamer_evicts_its_neighbour_only_in_global_mode(struct kunit *test)
{
	struct dd_pool *quiet = add_pool(test, 0, 0, 1), *noisy = add_pool(test, 0, 1, 1);

	put(test, quiet, CAPACITY / 2 - DD_BATCH);
	put(test, noisy, 2 * CAPACITY);
	KUNIT_EXPECT_EQ(test, quiet->evictions, 0);

	quiet->vm->directory->global = true;
	put(test, noisy, CAPACITY / 2);
	KUNIT_EXPECT_EQ(test, quiet->used[DD_MEMORY], 0);
}

static void a_store_is_divided_by_vm_and_then_by_pool(struct kunit *test)
{
	struct dd_pool *a = add_pool(test, 0, 0, 2), *b = add_pool(test, 0, 1, 1);
	struct dd_pool *c = add_pool(test, 1, 0, 1000);
	int round;

	a->vm->weight = 60;
	c->vm->weight = 40;
	KUNIT_EXPECT_EQ(test, dd_pool_entitlement(b), CAPACITY / 5);
	for (round = 0; round < CAPACITY / 16; round++) {
		put(test, a, 12);
		put(test, b, 24);
		put(test, c, 36);
	}
	EXPECT_NEAR(test, a->used[DD_MEMORY], CAPACITY * 2 / 5);
	EXPECT_NEAR(test, b->used[DD_MEMORY], CAPACITY / 5);
	EXPECT_NEAR(test, c->used[DD_MEMORY], CAPACITY * 2 / 5);
}

static void users_that_all_have_no_weight_are_equal(struct kunit *test)
{
	struct dd_pool *pool = add_pool(test, 0, 0, 0);

	add_pool(test, 0, 1, 0);
	pool->vm->weight = 0;
	KUNIT_EXPECT_EQ(test, dd_pool_entitlement(pool), CAPACITY / 2);
}

static void a_pool_that_changes_store_leaves_its_share_to_the_rest(struct kunit *test)
{
	struct dd_pool *moving = add_pool(test, 0, 0, 9), *staying = add_pool(test, 1, 0, 1);
	u64 left = put(test, moving, CAPACITY / 2);

	moving->store = DD_SSD;
	put(test, moving, 1);
	KUNIT_EXPECT_EQ(test, dd_vm_entitlement(moving->vm, DD_MEMORY), 0);
	KUNIT_EXPECT_EQ(test, dd_pool_entitlement(moving), CAPACITY);
	KUNIT_EXPECT_NOT_NULL(test, dd_take(moving->vm, left));

	put(test, staying, CAPACITY);
	KUNIT_EXPECT_EQ(test, staying->evictions, 0);
	KUNIT_EXPECT_EQ(test, moving->used[DD_MEMORY], 0);
	KUNIT_EXPECT_EQ(test, moving->used[DD_SSD], 1);
}

static void a_vm_at_its_limit_pays_for_itself(struct kunit *test)
{
	struct dd_pool *pool = add_pool(test, 0, 0, 1), *other = add_pool(test, 1, 0, 1);

	pool->vm->directory->max_objects = 2 * DD_BATCH;
	put(test, other, 2 * DD_BATCH);
	put(test, pool, 3 * DD_BATCH);
	pool->store = DD_SSD;
	put(test, pool, DD_BATCH);
	KUNIT_EXPECT_EQ(test, pool->used[DD_MEMORY], DD_BATCH);
	KUNIT_EXPECT_EQ(test, pool->used[DD_SSD], DD_BATCH);
	KUNIT_EXPECT_EQ(test, other->evictions, 0);
}

static void no_vm_outgrows_its_table(struct kunit *test)
{
	struct dd_pool *pool = add_pool(test, 0, 0, 1);
	struct dd_vm *vm = pool->vm;
	u64 elsewhere = vm->objects.max_elems - 1 - DD_BATCH;

	KUNIT_EXPECT_LE(test, struct_size_t(struct bucket_table, buckets, vm->objects.p.max_size),
			INT_MAX);
	/* Only counted: that many objects would not fit in the test's memory. */
	vm->used[DD_SSD] += elsewhere;
	put(test, pool, DD_BATCH + 1);
	vm->used[DD_SSD] -= elsewhere;
	KUNIT_EXPECT_EQ(test, pool->used[DD_MEMORY], 1);
}

static void a_migrated_page_outlives_its_first_pool(struct kunit *test)
{
	struct dd_pool *from = add_pool(test, 0, 0, 1), *to = add_pool(test, 0, 1, 1);
	struct dd_object *heir = new_object(test);
	u64 last = put(test, from, DD_BATCH + 2);
	struct world *world = test->priv;

	KUNIT_EXPECT_EQ(test, PTR_ERR(dd_migrate(to, 1, heir, last)), -EINVAL);
	KUNIT_EXPECT_EQ(test, PTR_ERR(dd_migrate(to, last + 1, heir, last + 2)), -ENOENT);
	KUNIT_EXPECT_PTR_EQ(test, dd_migrate(to, 1, heir, last + 1), &world->objects[1]);

	KUNIT_EXPECT_FALSE(test, dd_pool_reap(from, &world->out));
	KUNIT_EXPECT_NULL(test, dd_pool_find(to->vm, 0));
	KUNIT_EXPECT_TRUE(test, dd_pool_reap(from, &world->out));
	KUNIT_EXPECT_EQ(test, world->directory.used[DD_MEMORY], 1);
	KUNIT_EXPECT_PTR_EQ(test, dd_take(to->vm, last + 1), heir);
}

static void random_calls_lose_no_object(struct kunit *test)
{
	struct world *world = test->priv;
	unsigned int step, entered = 0, taken = 0;
	struct rnd_state state;
	u64 floor, ticket;

	prandom_seed_state(&state, 1);
	world->directory.capacity[DD_MEMORY] = 3 * DD_BATCH;
	world->directory.capacity[DD_SSD] = 2 * DD_BATCH;
	for (step = 0; step < 20000; step++) {
		u32 random = prandom_u32_state(&state);
		u32 vm = random % NR_VMS, slot = (random >> 4) % NR_POOLS;
		u32 action = (random >> 8) % 1000;
		struct dd_pool *pool = world->vms[vm].pools[slot] ?: add_pool(test, vm, slot, slot);
		struct dd_object *object;

		ticket = pool->vm->last_ticket - (random >> 20);
		floor = dd_pool_floor(pool);
		if (pool->dead || !action) {
			dd_pool_reap(pool, &world->out);
		} else if (action < 4) {
			pool->store = !pool->store;
			world->directory.global = action == 1;
		} else if (action < 150) {
			object = dd_take(pool->vm, ticket);
			taken += !!object;
			KUNIT_ASSERT_FALSE(test, object && object->pool == pool && ticket <= floor);
		} else if (action < 250) {
			dd_migrate(pool, ticket, new_object(test), pool->vm->last_ticket + 1);
		} else {
			put(test, pool, 1);
			entered++;
		}
		KUNIT_ASSERT_LE(test, world->directory.used[DD_MEMORY], 3 * DD_BATCH);
		KUNIT_ASSERT_LE(test, world->directory.used[DD_SSD], 2 * DD_BATCH);
	}

	for (step = 0; step < NR_VMS; step++)
		dd_vm_remove(&world->vms[step], &world->out);
	KUNIT_EXPECT_GT(test, taken, 100);
	KUNIT_EXPECT_EQ(test, taken + list_count_nodes(&world->out), entered);
	KUNIT_EXPECT_EQ(test, world->directory.used[DD_MEMORY], 0);
	KUNIT_EXPECT_EQ(test, world->directory.used[DD_SSD], 0);
}

static struct kunit_case directory_cases[] = {
	KUNIT_CASE(a_page_is_taken_once_and_only_by_its_vm),
	KUNIT_CASE(bad_slots_and_tickets_are_refused),
	KUNIT_CASE(only_a_full_store_evicts_and_the_oldest_go),
	KUNIT_CASE(a_streamer_evicts_its_neighbour_only_in_global_mode),
	KUNIT_CASE(a_store_is_divided_by_vm_and_then_by_pool),
	KUNIT_CASE(users_that_all_have_no_weight_are_equal),
	KUNIT_CASE(a_pool_that_changes_store_leaves_its_share_to_the_rest),
	KUNIT_CASE(a_vm_at_its_limit_pays_for_itself),
	KUNIT_CASE(no_vm_outgrows_its_table),
	KUNIT_CASE(a_migrated_page_outlives_its_first_pool),
	KUNIT_CASE(random_calls_lose_no_object),
	{}
};

static struct kunit_suite directory_suite = {
	.name = "doubledecker_directory",
	.init = world_init,
	.exit = world_exit,
	.test_cases = directory_cases,
};
kunit_test_suite(directory_suite);
