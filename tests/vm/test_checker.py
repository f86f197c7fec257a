"""The model checker, against the hostile backend."""

import shlex

import pytest

from pagecommons.proof import checker, filesystems, hostile
from pagecommons.proof.checker import Check
from pagecommons.proof.mutants import GUARDS
from support.cached_files import CLEANCACHE, PAGE, File, change
from support.thorough import thorough

KIB = 1024
# The first deck, which holds every operation once, ends before this.
OPERATIONS = 150
FILE_SIZE = 256 * KIB
SWITCHES = 8
XFS_ONLY = {"clone", "dedupe", "exchange_range", "exchange_files", "unshare"}


def lacking(guest, filesystem):
    """Return the operations that fscheck should find unsupported."""
    has_uring = not guest.run("test -e /proc/sys/kernel/io_uring_disabled", check=False).status
    return (set() if has_uring else {"uring_read"}) | (XFS_ONLY if "ext4" in filesystem else set())


def test_the_backend_drops_an_exact_share_of_every_hundred_answers(guest):
    """So a run with a hundred hits is sure to have met each misdeed."""
    hostile.behave(guest, drop_percent=50)
    file = File(guest, 100 * PAGE)

    for _ in range(4):
        file.evict()
        assert file.check("mmap-random") == 50


@pytest.mark.parametrize("processes", [*thorough(1), 3])
@pytest.mark.parametrize("filesystem", filesystems.NAMES)
def test_no_wrong_byte_from_a_hostile_backend(hostile_guest, filesystem, processes):
    guest = hostile_guest
    hostile.behave(guest, delay_ms=5, reorder=1, drop_percent=2, corrupt_percent=2)
    check = Check(
        seed=10 * filesystems.NAMES.index(filesystem) + processes,
        operations=OPERATIONS,
        processes=processes,
        file_size=FILE_SIZE,
        remount=filesystems.mount_command(filesystem),
    )
    with change(guest) as moved:
        report = checker.run(guest, check)

    assert not report.failure, report.failure
    assert report.operations == OPERATIONS
    assert set(report.unsupported) == lacking(guest, filesystem)
    assert [name for name, count in report.by_operation.items() if not count] == []
    assert {"remount", "reclaim"} <= set(report.by_operation)
    assert moved["hits"] > OPERATIONS
    misdeeds = hostile.counters(guest)
    assert misdeeds["dropped"] and misdeeds["corrupted"]


@pytest.mark.parametrize("filesystem", ["ext4-1k"])
def test_missed_invalidation_is_caught_and_replays(hostile_guest, filesystem):
    guest = hostile_guest
    guest.write(f"{GUARDS}/invalidate", "0")
    found = checker.run(guest, Check(seed=1, operations=2000, file_size=FILE_SIZE))
    assert found.mismatches == 1, found.failure
    assert "by operation" in found.failure
    assert "A direct read of that byte returns what was expected" in found.failure

    def replay():
        result = guest.run(found.replay, timeout=None, check=False)
        return checker.parse(result.stdout, result.stderr, result.status)

    def account(report):
        return report.failure.partition("The files are kept in")[0]

    assert account(replay()) == account(found)

    guest.write(f"{GUARDS}/invalidate", "1")
    with change(guest) as moved:
        mended = replay()
    assert not mended.failure, mended.failure
    assert moved["hits"]


@pytest.mark.parametrize("filesystem", ["ext4", *thorough("xfs")])
def test_switching_off_and_on_under_load(hostile_guest, filesystem):
    guest = hostile_guest
    hostile.behave(guest, delay_ms=20, reorder=1)
    command = shlex.join(Check(seed=7, processes=3, file_size=FILE_SIZE).argv())
    # It goes off only once it has hit since it came on, and fscheck runs until that is over.
    script = f"""
        {command} & checker=$!
        for round in $(seq {SWITCHES}); do
            read -r before <{CLEANCACHE}/hits; hits=$before
            while [ $hits -lt $((before + 50)) ]; do
                kill -0 $checker || break 2
                sleep 0.1; read -r hits <{CLEANCACHE}/hits
            done
            echo 0 >{CLEANCACHE}/enabled; sleep 0.$((round % 3)); echo 1 >{CLEANCACHE}/enabled
        done
        kill $checker; wait $checker
    """
    with change(guest) as moved:
        result = guest.run(script, timeout=600, check=False)
    report = checker.parse(result.stdout, result.stderr, result.status)
    assert not report.failure, report.failure
    assert moved["hits"] >= 50 * SWITCHES
