"""A read through cleancache returns what the disk would, whatever was done to the file.

PUMA is the backend.  A stale ticket matches its own digest, so a missed invalidation
shows here as wrong bytes.
"""

from contextlib import ExitStack

import pytest

from pagecommons.proof import filesystems
from pagecommons.systems import cleancache
from support.batch import send, together
from support.cached_files import (
    CLEANCACHE,
    PAGE,
    PAGES,
    File,
    change,
    connected,
    counters,
    hits,
    served,
    start_afresh,
)
from support.disks import small_ext4
from support.tracing import pages_of, traced

KIB = 1024
MULTIGENERATIONAL = "/sys/kernel/mm/lru_gen/enabled"
SHRINK = "for pass in $(seq 20); do echo 2 >/proc/sys/vm/drop_caches; done"


def shrink_then_extend(file):
    file.truncate(40 * PAGE + 100)
    file.truncate(PAGES * PAGE)


CHANGES = {
    "buffered-write": lambda file: file.write(8 * PAGE, 4 * PAGE),
    "partial-write": lambda file: file.write(8 * PAGE + 100, PAGE),
    "mmap-write": lambda file: file.write(8 * PAGE + 100, 2 * PAGE, "mmap"),
    "direct-write": lambda file: file.write(8 * PAGE, 4 * PAGE, "direct"),
    "truncate": shrink_then_extend,
    "punch": lambda file: file.fallocate("punch-hole", 8 * PAGE, 4 * PAGE),
    "partial-punch": lambda file: file.fallocate("punch-hole", 8 * PAGE + 100, 2 * PAGE),
    "zero-range": lambda file: file.fallocate("zero-range", 8 * PAGE, 4 * PAGE),
    "collapse": lambda file: file.fallocate("collapse-range", 40 * PAGE, 4 * PAGE),
    "insert": lambda file: file.fallocate("insert-range", 40 * PAGE, 4 * PAGE),
}


@pytest.fixture(scope="module")
def pair(boot):
    return connected(boot("pair", cpus=2))


@pytest.fixture
def guest(pair):
    start_afresh(pair[0])
    return pair[0]


@pytest.fixture
def mounted(guest):
    """Return a function that mounts a new ext4, made and mounted with the given options."""
    with ExitStack() as stack:
        yield lambda *options: stack.enter_context(small_ext4(guest, *options))


@pytest.mark.parametrize("strategy", ["non-inclusive", "exclusive"])
@pytest.mark.parametrize("mode", ["buffered", "mmap", "mmap-random"])
def test_an_evicted_file_comes_back_without_the_disk(guest, mode, strategy):
    start_afresh(guest, strategy)
    file = File(guest, PAGES * PAGE - 123)
    file.evict()
    disk_reads = guest.disk.counters().reads

    with change(guest) as moved:
        file.check(mode)

    assert moved["hits"] == moved["get_pages"] == PAGES
    assert guest.disk.counters().reads == disk_reads


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_an_evicted_file_is_seen(guest, name):
    file = File(guest)
    file.evict()

    with change(guest) as moved:
        CHANGES[name](file)
        file.evict()
        file.check()
    # The pages around the change are still served.
    assert moved["hits"] >= 40

    file.evict()
    assert hits(file) == file.pages


@pytest.mark.parametrize("strategy", ["non-inclusive", "exclusive"])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_after_a_hit_is_seen(guest, name, strategy):
    """The page is dirtied and cleaned again while the lender may hold its old contents."""
    start_afresh(guest, strategy)
    file = File(guest)
    file.evict()
    assert hits(file) == PAGES

    CHANGES[name](file)
    file.evict()

    assert hits(file) >= 40


@pytest.mark.parametrize(
    "alter",
    [
        lambda file: file.fallocate("punch-hole", 8 * PAGE + KIB, KIB),
        lambda file: file.write(8 * PAGE + KIB, KIB, "direct"),
    ],
    ids=["punch", "direct-write"],
)
def test_a_change_to_one_small_block_takes_its_page(guest, mounted, alter):
    file = File(guest, folder=mounted("-b 1024"))
    file.evict()

    alter(file)

    assert hits(file) == PAGES - 1


def test_a_new_file_inherits_nothing_with_an_inode_number(guest, mounted):
    # Without a journal, ext4 holds back the numbers of recently deleted inodes.
    old = File(guest, folder=mounted("-j"))
    old.evict()
    assert hits(old) == PAGES
    old.evict()
    number = guest.run(["stat", "-c%i", old.path]).stdout

    guest.run(f"rm {old.path}; truncate -s {PAGES * PAGE} {old.path}")

    assert guest.run(["stat", "-c%i", old.path]).stdout == number
    old.model = bytearray(PAGES * PAGE)
    assert hits(old) == 0


def test_unmounting_erases_the_tickets(guest, mounted):
    file = served(guest, mounted())

    with change(guest) as moved:
        guest.run("umount /mnt && mount -o loop /tmp/fs /mnt")

    assert moved["invalidates"] == PAGES
    assert hits(file) == 0


def test_tickets_keep_an_inode_that_has_no_pages(guest):
    file = File(guest)
    file.evict()

    guest.run("sync; echo 2 >/proc/sys/vm/drop_caches; echo 2 >/proc/sys/vm/drop_caches")

    assert hits(file) == PAGES


@pytest.mark.parametrize(
    "command",
    [
        "echo 1 >/proc/sys/vm/drop_caches",
        "dd if={path} iflag=nocache count=0",
        f"echo 0 >{CLEANCACHE}/enabled; echo 1 >{CLEANCACHE}/enabled",
    ],
    ids=["drop_caches", "dontneed", "switch"],
)
def test_a_file_can_be_made_cold(guest, command):
    file = served(guest)
    assert counters(guest)["tickets"] == PAGES

    guest.run(command.format(path=file.path))

    assert counters(guest)["tickets"] == counters(guest)["metadata_bytes"] == 0
    assert hits(file) == 0


def test_nothing_is_stored_while_switched_off(guest):
    served(guest)
    cleancache.switch(guest, False)
    file = File(guest)

    with change(guest) as moved:
        file.evict()
        file.check()

    assert not any(moved[name] for name in ("puts", "hits", "misses", "put_pages"))


def test_memory_pressure_discards_tickets_over_the_budget_alone(guest):
    file = served(guest)
    guest.run(SHRINK)
    assert counters(guest)["tickets"] == PAGES

    guest.write(f"{CLEANCACHE}/max_metadata_percent", "0")
    try:
        with change(guest) as moved:
            guest.run(SHRINK)
    finally:
        guest.write(f"{CLEANCACHE}/max_metadata_percent", "5")

    assert moved["shrunk"] >= PAGES // 2
    assert hits(file) == PAGES - moved["shrunk"]


def test_sibling_cgroups_share_their_parents_budget(guest):
    served(guest)
    parent = "/sys/fs/cgroup/parent"
    limit = 8 * KIB * KIB
    # A sparse file, read a page in 16, costs a ticket chunk for each page.
    read = (
        "fio --name=read --thread --rw=read:60k --bs=4k --size=96M --io_size=6M "
        "--fadvise_hint=random --invalidate=0"
    )
    # So that fio's own pages are charged elsewhere.
    guest.run("fio --version")
    guest.run(f"mkdir {parent}; echo +memory >{parent}/cgroup.subtree_control")
    try:
        for child in range(6):
            guest.run(
                f"set -e; truncate -s 96M /data/file-{child}; mkdir {parent}/{child};"
                f"echo $$ >{parent}/{child}/cgroup.procs; {read} --filename=/data/file-{child};"
                f"echo 16M >{parent}/{child}/memory.reclaim || true"
            )
        assert counters(guest)["metadata_bytes"] > limit // 5

        guest.write(f"{parent}/memory.high", str(limit))
        # The kernel sums a cgroup's statistics every two seconds.
        guest.run(f"sleep 3; {SHRINK}")

        assert counters(guest)["metadata_bytes"] < limit // 10
    finally:
        guest.run(f"rmdir {parent}/*/ {parent}")


def test_the_tracepoints_name_the_file_and_its_pages(guest):
    file, other = File(guest), File(guest)

    with traced(file) as events:
        other.evict()
        file.evict(8 * PAGE, 4 * PAGE)
        file.write(11 * PAGE, PAGE, "direct")
        file.check("random", 9 * PAGE, 3 * PAGE)

    assert pages_of(events, "put") == {8: 0, 9: 0, 10: 0, 11: 0}
    assert pages_of(events, "hit") == {9: 0, 10: 0}
    assert pages_of(events, "miss") == {11: 0}
    assert {(event.name, event.outcome) for event in events if event.name != "invalidate"} == {
        ("put", "put"),
        ("get", "hit"),
        ("get", "miss"),
    }
    erasures = [event for event in events if event.name == "invalidate" and event.erased]
    assert [(event.first, event.last, event.erased) for event in erasures] == [(11, 11, 1)]


@pytest.fixture(scope="class")
def reformatted(request, pair):
    """Put the file system that the parameter names on /data, and then ext4 again."""
    filesystems.reformat(pair[0], request.param)
    yield
    filesystems.reformat(pair[0], "ext4")


@pytest.mark.parametrize("reformatted", ["ext4-1k", "xfs", "xfs-16k"], indirect=True)
class TestOtherFileSystems:
    @pytest.mark.parametrize("name", CHANGES)
    def test_a_change_is_seen(self, reformatted, pair, name):
        guest = pair[0]
        with together(guest):
            evicted, cached = File(guest), File(guest)
            evicted.evict()
            cached.evict()
            assert hits(cached) == PAGES

            CHANGES[name](evicted)
            # One changed page makes its whole folio miss, but others are still served.
            assert hits(evicted) > 0

            CHANGES[name](cached)
            cached.evict()
            assert hits(cached) > 0


@pytest.mark.parametrize("reformatted", ["ext4", "xfs"], indirect=True)
class TestReclaim:
    @pytest.mark.parametrize("multigenerational", "ny", ids=["classic", "mglru"])
    def test_reclaim_in_a_cgroup_stores_pages(self, reformatted, guest, multigenerational):
        file = File(guest, 3 * PAGES * PAGE)
        group = "/sys/fs/cgroup/reader"
        try:
            with together(guest):
                send(guest, f"sync; echo {multigenerational} >{MULTIGENERATIONAL}")
                send(guest, f"dd if={file.path} iflag=nocache count=0; mkdir {group}")
                send(guest, f"(echo 0 >{group}/cgroup.procs; exec {file.read_command()})")

                send(guest, f"echo 2M >{group}/memory.reclaim; rmdir {group}")

                assert hits(file) >= file.pages // 2
        finally:
            guest.write(MULTIGENERATIONAL, "n")
