"""Which pages Cacol drops and which it keeps, while memory is plentiful."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.proof import filesystems
from support.batch import ask, send
from support.cached_files import PAGE
from support.cacol_host import CACOL, IMAGE_SIZE, cacol_host
from support.guests import eventually

WAYS_TO_READ = {
    "aligned": {},
    "small": {"piece": 1000},
    "splice": {"route": "splice", "piece": 50000},
    "sendfile": {"route": "sendfile"},
}


@pytest.fixture(scope="module")
def booted(boot):
    return boot(memory=256 * MIB, cpus=2)["guest"]


@pytest.fixture(params=["ext4", "xfs"])
def host(booted, request):
    filesystems.reformat(booted, request.param)
    with cacol_host(booted) as host:
        yield host


@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_first_read_is_dropped_second_is_kept_and_third_hits(host, way):
    image, how = host.image(), WAYS_TO_READ[way]
    host.start(image.path)

    # Once and no more: a page is not dropped while some of it is still to be read.
    assert IMAGE_SIZE <= host.check(image, **how) <= image.pages * PAGE
    host.await_dropped(image.path)
    assert host.check(image, **how) >= IMAGE_SIZE
    assert host.check(image, **how) == 0

    assert host.cached(image.path) == [image.pages]
    (vm,) = host.status()["vms"]
    assert (vm["hits"], vm["misses"]) == (image.pages, 2 * image.pages)
    assert vm["cached_bytes"] == image.pages * PAGE
    largest = max(map(int, ask(host.guest, f"fileop folios {image.path}").stdout.split()))
    assert (largest > 1) == (ask(host.guest, "findmnt -no FSTYPE /data").stdout == "xfs\n")


def test_written_page_stays_while_dirty_and_goes_after_writeback(host):
    host.set("/proc/sys/vm/dirty_writeback_centisecs", 0)
    once, in_part, twice = images = [host.image(size) for size in (MIB + PAGE, PAGE, 8 * PAGE)]
    host.start(*(image.path for image in images))
    for image in (once, twice, twice):
        image.write(0, len(image.model))
    # This write counts as no use, so the read is the first, and finds the page dirty.
    in_part.write(10, 100)
    host.check(in_part)
    assert host.cached(*(image.path for image in images)) == [image.pages for image in images]

    send(host.guest, f"sync {twice.path} {in_part.path} {once.path}")
    host.await_dropped(in_part.path)
    host.await_dropped(once.path)
    assert host.check(twice) == 0
    assert host.check(in_part) == PAGE
    assert host.check(once) == len(once.model)
    assert host.check(once) == 0, "the write was its first use"


def test_other_files_are_cached_as_ever(host):
    never, former, image = files = [host.image(40 * PAGE) for _ in range(3)]
    pid = host.start(former.path, image.path)
    send(host.guest, f"cacolctl unregister {pid} {former.path}")

    for file in files:
        host.read(file.path, 0, 40 * PAGE)
        file.write(40 * PAGE, 8 * PAGE)
        send(host.guest, f"sync {file.path}")
    host.await_dropped(image.path)
    assert [host.check(never), host.check(former)] == [0, 0]

    host.check(image)
    send(host.guest, f"cacolctl unregister {pid}")
    assert host.check(image) == 0, "unregistering leaves the cache"


def test_metadata_is_bounded_and_an_image_forgets_only_its_own(host):
    limit, span = 16384, 400 * MIB
    host.set(f"{CACOL}/max_metadata_bytes", limit)
    quiet, noisy = host.image(), host.sparse_image()
    host.start(quiet.path)
    host.start(noisy)
    host.check(quiet)
    host.await_dropped(quiet.path)

    host.read(noisy, 0, span, route="random", piece=PAGE, stride=MIB)
    host.await_dropped(noisy)
    assert limit / 4 < host.status()["totals"]["metadata_bytes"] <= limit

    # Of two pages that are read again, the one that has been forgotten counts as new.
    last = span - MIB
    for offset in (last, 0):
        host.read(noisy, offset, PAGE, route="random")
    assert eventually(lambda: host.runs(noisy) == [[range(last, last + PAGE)]]), host.runs(noisy)
    assert host.check(quiet) >= IMAGE_SIZE
    assert host.check(quiet) == 0


def test_lowering_the_limit_frees_metadata_at_once(host):
    image, limit = host.sparse_image(), f"{CACOL}/max_metadata_bytes"
    host.start(image)
    host.read(image, 0, 200 * MIB, route="random", piece=PAGE, stride=MIB)
    assert 16384 < host.status()["totals"]["metadata_bytes"] <= 200 * MIB * 0.0005
    host.set(limit, 16384)
    send(host.guest, f"for bad in 16383 -1 1G {2**40}; do ! echo $bad >{limit} || exit; done")
    totals = host.status()["totals"]
    assert 0 < totals["metadata_bytes"] <= totals["max_metadata_bytes"] == 16384
