"""Guest policy P in a small guest of its own: the default cutoff, and the adaptive switch."""

import pytest

from pagecommons.base.units import MIB
from support import base_files
from support.base_files import (
    BASECACHE,
    CACHING,
    FAR_FUTURE,
    cached_pages,
    check,
    configure,
    pressure,
    remount,
    uncache,
    values,
)
from support.batch import ask, send, wait_until
from support.cached_files import File
from support.guests import eventually

MEMORY = 128 * MIB
HOLD_MS = 100
MAX_DOUBLINGS = 6


@pytest.fixture(scope="module")
def guest(boot):
    return boot(memory=MEMORY)["guest"]


@pytest.fixture
def moved(guest):
    with base_files.restoring(guest) as counters:
        yield counters
    send(guest, "rm -f /data/file-*")


@pytest.fixture
def file(guest, moved):
    """A base file that is not cached, while `adaptive` is caching and has memory to spare."""
    made = File(guest, MIB)
    configure(guest, cutoff=FAR_FUTURE, adaptive_hold_ms=HOLD_MS)
    send(guest, "sync && echo 3 >/proc/sys/vm/drop_caches")
    remount(guest, "adaptive")
    wait_until(guest, f"head -c1 {made.path} >/dev/null && {CACHING}")
    uncache(guest, made.path)
    return made


def test_the_files_of_the_image_are_base_files_by_default(guest, moved):
    shipped, made = "/usr/sbin/xfs_db", "/root/made"
    send(guest, f"cp {shipped} {made}")
    uncache(guest, shipped, made)
    remount(guest, "drop", "/")
    send(guest, f"cmp {shipped} {made}")
    remount(guest, "keep", "/")

    in_image, private = cached_pages(guest, shipped, made)
    assert in_image == 0
    assert 0 < private <= moved()["dropped"]


def test_adaptive_follows_memory_pressure(guest, file):
    def state():
        check(file)
        now = values(guest)
        return now["adaptive_caching"], now["adaptive_switches"], *cached_pages(guest, file.path)

    start = values(guest)["adaptive_switches"]
    assert state() == (1, start, file.pages)

    with pressure(guest, file.path):
        # However long it lasts, and although dropping has freed some memory.
        send(guest, f"sleep {4 * HOLD_MS / 1000}")
        assert state() == (0, start + 1, 0)

    assert eventually(lambda: state() == (1, start + 2, file.pages)), state()


def test_adaptive_resumes_for_a_small_set_that_is_read_again_and_again(guest, file):
    """In one spell the reader takes more bytes than there is memory, but always the same ones."""
    configure(guest, adaptive_hold_ms=1000)
    with pressure(guest, file.path):
        assert values(guest)["adaptive_caching"] == 0
    reads = f"cat {' '.join([file.path] * 32)} >/dev/null && {CACHING}"
    assert eventually(lambda: not ask(guest, reads, check=False).status, limit=90)
    check(file)
    assert cached_pages(guest, file.path) == [file.pages]


def test_adaptive_comes_to_rest_under_a_load_that_does_not_fit(guest, file):
    large = "/data/file-large"
    send(guest, f"dd if=/dev/zero of={large} bs=1M count={MEMORY // MIB} oflag=direct status=none")
    start = values(guest)["adaptive_switches"]
    # A stop and a start for each length of the spell, and the last stop.
    most = 2 * (MAX_DOUBLINGS + 1) + 1
    # It is at rest once it has outlasted the longest spell.  Uptime is in hundredths of a second.
    longest = (HOLD_MS << MAX_DOUBLINGS) // 10
    script = f"""
        look() {{
            read -r switches <{BASECACHE}/adaptive_switches
            read -r now _ </proc/uptime; now=${{now%.*}}${{now#*.}}
        }}
        look; seen=$switches since=$now
        until [ $((now - since)) -gt {longest * 5 // 4} ] || [ $seen -gt {start + most} ]; do
            dd if={large} of=/dev/null bs=64K status=none || exit
            look; [ $switches = $seen ] || seen=$switches since=$now
        done
    """
    ask(guest, script, timeout=600)

    now = values(guest)
    assert 1 <= now["adaptive_switches"] - start <= most
    assert now["adaptive_caching"] == 0
    assert cached_pages(guest, large) == [0]
