"""The model checker under guest policy P, with the hostile backend behind the cache.

The cutoff is in the future, so `direct` takes every file for a base file.  Under `drop` and
`adaptive` a buffered write makes one private, until it is replaced or mounted again.
"""

import shlex

import pytest

from pagecommons.proof import checker, filesystems
from pagecommons.proof.checker import Check
from support import base_files
from support.base_files import BASECACHE, FAR_FUTURE, configure, pressure, remount, remount_command
from support.batch import ask, flush
from support.cached_files import File
from support.hazards import on_both

pytestmark = on_both

OPERATIONS = 200
FILE_SIZE = 256 * 1024
BUFFERED_WRITES = ("write", "splice_write", "sendfile", "copy_file_range")


@pytest.fixture(autouse=True)
def moved(guest, filesystem):
    with base_files.restoring(guest) as counters:
        configure(guest, cutoff=FAR_FUTURE)
        yield counters


def passes(guest, filesystem, mode, seed, skip=()):
    flush(guest)
    mount = filesystems.mount_command(filesystem, f"basecache={mode}")
    check = Check(
        seed, operations=OPERATIONS, processes=3, file_size=FILE_SIZE, remount=mount, skip=skip
    )
    report = checker.run(guest, check)
    assert not report.failure, report.failure
    assert report.operations == OPERATIONS


def test_no_wrong_byte_under_drop(guest, filesystem, moved):
    remount(guest, "drop")
    passes(guest, filesystem, "drop", 1)
    while_turning_private = moved()["dropped"]
    assert while_turning_private > 20
    passes(guest, filesystem, "drop", 1, BUFFERED_WRITES)
    assert moved()["dropped"] - while_turning_private > 200


def test_no_wrong_byte_under_direct(guest, filesystem, moved):
    remount(guest, "direct")
    passes(guest, filesystem, "direct", 2)
    assert moved()["direct_bytes"] > FILE_SIZE


def test_no_wrong_byte_under_none(guest, filesystem, moved):
    remount(guest, "none")
    passes(guest, filesystem, "none", 5)
    assert moved()["dropped"] > 200


def test_no_wrong_byte_under_adaptive(guest, filesystem, moved):
    file = File(guest, 100)
    configure(guest, adaptive_hold_ms=3_600_000)
    remount(guest, "adaptive")
    with pressure(guest, file.path):
        before = moved()["dropped"]
        passes(guest, filesystem, "adaptive", 3, BUFFERED_WRITES)
    assert moved()["dropped"] - before > 200


def test_changing_the_mode_under_load(guest, moved):
    command = Check(4, processes=3, file_size=FILE_SIZE, skip=BUFFERED_WRITES).argv()
    # Each mode lasts until it has acted, and fscheck runs until that is over.
    script = f"""
        {shlex.join(command)} & checker=$!
        use() {{
            {remount_command("$1")} || return
            read -r before <$2; now=$before
            while [ $now = $before ]; do
                kill -0 $checker || return
                sleep 0.1; read -r now <$2
            done
        }}
        for round in 1 2; do
            use keep /sys/kernel/mm/cleancache/puts && use drop {BASECACHE}/dropped &&
                use direct {BASECACHE}/direct_bytes || {{ echo stopped early >&2; break; }}
        done
        kill $checker; wait $checker
    """
    result = ask(guest, script, timeout=600, check=False)
    report = checker.parse(result.stdout, result.stderr, result.status)
    assert not report.failure, report.failure
    assert not result.stderr
    assert moved()["dropped"] and moved()["direct_bytes"]
