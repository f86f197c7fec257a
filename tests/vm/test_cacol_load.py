"""Cacol under load and failing writes, with KASAN and lockdep watching."""

import hashlib
import shlex

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import checker
from pagecommons.proof.checker import Check
from support.batch import ask, send
from support.cached_files import CLEANCACHE, PAGE
from support.cacol_host import CACOL, IMAGE_SIZE, MOCK, cacol_host, read_command
from support.injection import SYNC_RANGE
from support.thorough import thorough

pytestmark = pytest.mark.parametrize("filesystem", ["xfs", *thorough("ext4")])

ROUNDS = 3
# `advance COUNTER PAGES` waits until that has risen so far, and fails if $load ends first.
ADVANCE = f"""
advance() {{
    read -r from <{CACOL}/$1; now=$from tries=600
    while [ $now -lt $((from + $2)) ]; do
        kill -0 $load && [ $((tries -= 1)) -gt 0 ] || {{ echo "too few $1" >&2; return 1; }}
        sleep 0.1; read -r now <{CACOL}/$1
    done
}}
"""


@pytest.fixture
def host(hostile_guest):
    with cacol_host(hostile_guest) as host:
        yield host


def test_registrations_change_under_io_and_reclaim(host, filesystem):
    host.leave_room(64 * MIB)
    host.set(f"{CACOL}/max_metadata_bytes", 16384)
    image, streamed = host.image(), host.sparse_image()
    pid = host.start(streamed)
    read = f"{read_command(image.path, 0, IMAGE_SIZE)} | md5sum"
    rewrite = f"dd if={image.path} of={image.path} bs=64K conv=notrunc,fsync status=none"
    script = f"""{ADVANCE}
        {read_command(streamed, 0, 2047 * MIB, route="sendfile", times=2)} >/dev/null & load=$!
        touch /data/go
        while [ -e /data/go ]; do {read}; {rewrite} || echo failed; done &
        trap 'rm /data/go; kill $load; wait' EXIT
        set -e
        for round in $(seq {ROUNDS}); do
            vm=$({MOCK} hold 2 -name churn {image.path} {streamed})
            cacolctl unregister {pid}
            cacolctl register --shared $vm {image.path} {streamed}
            cacolctl register --shared {pid} {streamed}
            advance evictions 256 || {{ kill $vm; exit 1; }}
            [ $((round % 2)) = 0 ] || cacolctl unregister $vm
            kill -KILL $vm
        done
    """
    digests = set(ask(host.guest, script).stdout.splitlines())
    assert digests == {f"{hashlib.md5(image.model).hexdigest()}  -"}
    host.await_images(1)
    host.check(image)


def test_no_wrong_byte_in_registered_files(host, filesystem):
    send(host.guest, f"echo 1 >{CLEANCACHE}/enabled")
    # A registration stays with its inode, so the checker must too.
    skip = ("rename", "rename_over", "recreate")
    check = Check(seed=6, processes=2, file_size=MIB // 4, skip=skip)
    # Each round starts with no counts, and so with pages to drop.  Probing replaces two files.
    script = f"""{ADVANCE}
        {shlex.join(check.argv())} & load=$!
        rounds=0
        until [ -s /data/fscheck.*/3 ] || ! kill -0 $load; do sleep 0.1; done
        files=$(echo /data/fscheck.*/*)
        while [ $rounds -lt {ROUNDS} ] && vm=$({MOCK} hold 1 -name checked $files); do
            cacolctl register $vm $files && advance dropped 16 && advance hits 64
            status=$?
            kill $vm
            [ $status = 0 ] || break
            rounds=$((rounds + 1))
            until read -r images <{CACOL}/images && [ $images = 0 ]; do sleep 0.05; done
        done
        kill $load; wait $load && [ $rounds = {ROUNDS} ]
    """
    before = host.status()["totals"]
    result = ask(host.guest, script, timeout=600, check=False)
    report = checker.parse(result.stdout, result.stderr, result.status)
    assert not report.failure, report.failure
    after = host.status()["totals"]
    assert after["dropped"] - before["dropped"] >= 16 * ROUNDS
    assert after["hits"] - before["hits"] >= 64 * ROUNDS


def test_page_stays_while_its_failed_writeback_is_unreported(host, fail, filesystem):
    failed, sound = host.image(8 * PAGE), host.image(8 * PAGE)
    host.start(failed.path, sound.path)
    with fail.requests(below=SYNC_RANGE):
        failed.write(0, 8 * PAGE)
        # Unlike fsync, this does not collect the error.
        send(host.guest, f"xfs_io -f -c 'sync_range -w 0 0' {failed.path}")
    # Pages are dropped in the order in which their writeback ended.
    sound.write(0, 8 * PAGE)
    send(host.guest, f"sync {sound.path}")
    host.await_dropped(sound.path)
    assert host.check(failed) == 0
    send(host.guest, f"! sync {failed.path}")
