"""Guest policy P: which files stay out of the page cache, and how they are read."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import filesystems
from support import base_files
from support.base_files import (
    BASECACHE,
    MKFS,
    base_file,
    cached_pages,
    check,
    cut_off_now,
    leaves_the_cache,
    remount,
    remount_command,
    uncache,
)
from support.batch import ask, flush, send, together
from support.cached_files import PAGE, File
from support.disks import looped
from support.guests import eventually

SECTOR = 512
TAIL = 300
# It ends within a page, and within a sector.
SIZE = MIB + 2 * SECTOR + TAIL


@pytest.fixture(scope="module")
def booted(boot):
    """Not the shared debug guest, in which these many short commands take four times as long."""
    return boot(cpus=2)["guest"]


@pytest.fixture(scope="module", params=list(MKFS))
def filesystem(booted, request):
    filesystems.reformat(booted, request.param)
    return request.param


@pytest.fixture
def guest(booted, filesystem):
    with together(booted):
        yield booted


@pytest.fixture(autouse=True)
def moved(guest):
    with base_files.restoring(guest) as counters:
        yield counters


def test_drop_leaves_nothing_cached_whatever_the_alignment(guest, moved):
    file = base_file(guest, "drop", SIZE)
    requests = [(16 * PAGE, 0), (PAGE, 0), (MIB, 0), (5000, 77, 3)]
    for request in requests:
        check(file, "read", *request)
        assert leaves_the_cache(file), request
    assert eventually(lambda: moved()["dropped"] == len(requests) * file.pages), moved()
    assert moved()["direct_bytes"] == 0


def test_drop_keeps_readahead_for_tiny_reads(guest, moved):
    file = base_file(guest, "drop", SIZE)
    flush(guest)
    before = guest.disk.counters()
    check(file, size=100)
    after = guest.disk.counters()

    assert leaves_the_cache(file)
    assert 0 < after.reads - before.reads < file.pages // 4
    assert SIZE <= after.read_bytes - before.read_bytes < SIZE * 3 // 2


def test_drop_takes_spliced_pages_once_the_pipe_lets_go(guest, moved):
    file = base_file(guest, "drop", SIZE)

    def settled():
        counters = moved()
        return counters["dropped"] + counters["drops_missed"]

    def all_dropped():
        """If the pipe's reader is slower than the retries, some are left to reclaim."""
        uncache(guest, file.path)
        dropped, before = moved()["dropped"], settled()
        check(file, "splice")
        assert eventually(lambda: settled() - before == file.pages), f"{moved()}"
        return moved()["dropped"] - dropped == file.pages

    assert eventually(all_dropped)
    assert cached_pages(guest, file.path) == [0]


def test_a_page_that_stays_in_a_pipe_is_given_up_on(guest):
    file = base_file(guest, "drop", 4 * PAGE)
    missed = f"$(cat {BASECACHE}/drops_missed)"
    send(
        guest,
        f"before={missed}; chunks splice {PAGE} 0 <{file.path} | "
        f"{{ until [ {missed} -ge $((before + 4)) ]; do sleep 0.1; done; cat >/data/copy; }}",
    )
    assert cached_pages(guest, file.path) == [4]
    send(guest, f"cmp /data/copy {file.path}")
    assert leaves_the_cache(file)


def test_direct_sends_aligned_reads_past_the_cache(guest, moved):
    file = base_file(guest, "direct", SIZE)
    expected = 0
    for size, offset in ((16 * PAGE, 0), (MIB, PAGE), (9 * SECTOR, SIZE - TAIL - 40 * SECTOR)):
        # `chunks` fails if the read of the tail touches the rest of its buffer.
        check(file, "read", size, offset)
        assert leaves_the_cache(file)
        expected += SIZE - TAIL - offset
        assert moved()["direct_bytes"] == expected
    # Only the tail went through the cache.
    assert moved()["dropped"] <= 3 * 4


def test_direct_caches_unaligned_reads(guest, moved):
    file = base_file(guest, "direct", 64 * PAGE + TAIL)
    for request in ((5001, 0), (PAGE, 1)):
        uncache(guest, file.path)
        check(file, "read", *request)
        assert cached_pages(guest, file.path) == [file.pages], request

    # Only the buffer is out of line, so the read of the tail is dropped as usual.
    uncache(guest, file.path)
    check(file, "read", PAGE, 0, 1)
    assert cached_pages(guest, file.path)[0] >= file.pages // 2
    assert moved()["direct_bytes"] == 0


@pytest.mark.parametrize("mode", ["drop", "direct"])
def test_new_and_changed_files_are_private(guest, mode):
    untouched, written, stored, direct, backdated = (File(guest, 8 * PAGE) for _ in range(5))
    cut_off_now(guest)
    remount(guest, mode)
    new = File(guest, 8 * PAGE)
    written.write(100, 10)
    stored.write(100, 10, "mmap")
    direct.write(PAGE, PAGE, "direct")
    backdated.write(PAGE, PAGE, "direct")
    send(guest, f"touch -d 2001-01-01 {backdated.path}")

    # The paper's mode goes by mtime alone.
    expected = {untouched: 0, backdated: 8 if mode == "drop" else 0}
    expected |= dict.fromkeys((new, written, stored, direct), 8)
    paths = [file.path for file in expected]
    uncache(guest, *paths)
    for file in expected:
        check(file)
    assert leaves_the_cache(untouched)
    assert cached_pages(guest, *paths) == list(expected.values())


def test_a_write_makes_a_file_private_even_if_the_clock_is_before_the_cutoff(guest):
    file = base_file(guest, "drop", 8 * PAGE)
    check(file)
    assert leaves_the_cache(file)
    file.write(100, 10)
    uncache(guest, file.path)
    check(file)
    assert cached_pages(guest, file.path) == [8]


def test_none_drops_private_files_too_and_writes_once_they_are_on_the_disk(guest, moved):
    remount(guest, "none")
    file = File(guest, SIZE)
    assert cached_pages(guest, file.path) == [file.pages]

    send(guest, f"sync {file.path}")
    assert leaves_the_cache(file)
    check(file, "read", 5000)
    assert leaves_the_cache(file)
    assert eventually(lambda: moved()["dropped"] == 2 * file.pages), moved()


@pytest.mark.parametrize("mode", ["drop", "direct", "none"])
def test_what_is_mapped_or_executed_is_cached(guest, mode):
    send(guest, "cp /usr/bin/echo /data")
    uncache(guest, "/data/echo")
    file = base_file(guest, mode, 32 * PAGE + TAIL)

    file.check("mmap")
    assert ask(guest, "/data/echo it runs").stdout == "it runs\n"
    mapped, executed = cached_pages(guest, file.path, "/data/echo")
    assert mapped == file.pages
    # The kernel and the loader read its first page, and the rest comes by faults.
    assert executed > 1


def shown(guest, *folders):
    """Return the option, as /proc/mounts has it for each folder."""
    lines = (line.split() for line in ask(guest, "cat /proc/mounts").stdout.splitlines())
    options = {line[1]: line[3].split(",") for line in lines}
    return [" ".join(o for o in options[folder] if "basecache" in o) for folder in folders]


def test_each_file_system_has_its_own_mode(guest, filesystem):
    here = base_file(guest, "keep", 8 * PAGE)
    with looped(guest, MKFS[filesystem], "basecache=direct") as folder:
        there = File(guest, 8 * PAGE, folder)
        uncache(guest, there.path)
        check(here)
        check(there)
        assert cached_pages(guest, here.path, there.path) == [8, 0]
        assert shown(guest, "/data", folder) == ["", "basecache=direct"]

        remount(guest, "adaptive")
        remount(guest, "keep", folder)
        check(there)
        assert cached_pages(guest, there.path) == [8]
        assert shown(guest, "/data", folder) == ["basecache=adaptive", ""]


def test_bad_values_are_refused_and_change_nothing(guest, moved):
    remount(guest, "drop")
    flush(guest)
    for command in (
        remount_command("sometimes"),
        remount_command(""),
        "mount --options-source=mtab -o remount,basecache /data",
        "mount -t tmpfs -o basecache=drop tmpfs /mnt",
        f"echo soon >{BASECACHE}/cutoff",
        f"echo 99 >{BASECACHE}/adaptive_hold_ms",
        f"echo 3600001 >{BASECACHE}/adaptive_hold_ms",
    ):
        assert ask(guest, command, check=False).status, command
    # Nor does a remount that names no mode.
    send(guest, "mount -o remount,noatime /dev/vdc /data")
    assert shown(guest, "/data") == ["basecache=drop"]
    assert not any(moved().values())
