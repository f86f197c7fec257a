"""What XFS adds, through PUMA: shared and exchanged blocks, and large folios."""

import pytest

from pagecommons.base.units import KIB, MIB
from pagecommons.proof import filesystems
from support.batch import send, together
from support.cached_files import PAGE, File, connected, start_afresh
from support.tracing import pages_of, traced

BLOCK_SIZES = {"xfs": 4 * KIB, "xfs-1k": KIB, "xfs-16k": 16 * KIB}
HUGE_ORDER = 9


@pytest.fixture(scope="module")
def borrower(boot):
    return connected(boot("pair", cpus=2))[0]


@pytest.fixture(scope="module", params=BLOCK_SIZES)
def block(request, borrower):
    """Put an XFS on /data, and return its block size."""
    filesystems.reformat(borrower, request.param)
    return BLOCK_SIZES[request.param]


@pytest.fixture
def guest(borrower, block):
    start_afresh(borrower)
    with together(borrower):
        yield borrower


def xfs_io(file, command):
    # Its status does not always tell of a failure.
    send(
        file.guest,
        f"errors=$(xfs_io -c '{command}' {file.path} 2>&1 >/dev/null) && [ ! \"$errors\" ]",
    )


def ranges(block):
    """Return a range of a source and one of a target.  With small blocks, they split pages."""
    return slice(2 * block, 8 * block), slice(5 * block, 11 * block)


def arguments(block):
    here, there = ranges(block)
    return f"{here.start} {there.start} {here.stop - here.start}"


def clone_whole(source, target, block):
    xfs_io(target, f"reflink {source.path}")
    target.model[:] = source.model


def clone_range(source, target, block):
    here, there = ranges(block)
    xfs_io(target, f"reflink {source.path} {arguments(block)}")
    target.model[there] = source.model[here]


def dedupe(source, target, block):
    here, there = ranges(block)
    send(
        target.guest,
        f"dd if={source.path} of={target.path} bs={block} skip={here.start // block} "
        f"seek={there.start // block} count={(here.stop - here.start) // block} conv=notrunc",
    )
    target.model[there] = source.model[here]
    evict(source, target)
    xfs_io(target, f"dedupe {source.path} {arguments(block)}")
    send(target.guest, f"filefrag -v {target.path} | grep -q shared")


def unshare(source, target, block):
    clone_range(source, target, block)
    target.check()
    target.evict()
    xfs_io(target, f"funshare 0 {12 * block}")


def exchange_range(source, target, block):
    here, there = ranges(block)
    send(source.guest, f"fsop exchange {source.path} {target.path} {arguments(block)}")
    source.model[here], target.model[there] = target.model[there], source.model[here]


def exchange_whole(source, target, block):
    source.truncate(40 * PAGE)
    source.evict()
    send(source.guest, f"fsop exchange {source.path} {target.path}")
    source.model, target.model = target.model, source.model


def evict(*files):
    for file in files:
        file.evict()


@pytest.mark.parametrize(
    "remap", [clone_whole, clone_range, dedupe, unshare, exchange_range, exchange_whole]
)
def test_each_file_keeps_its_own_contents_when_blocks_are_remapped(guest, block, remap):
    files = source, target = File(guest), File(guest)
    evict(*files)

    remap(source, target, block)
    for file in files:
        file.check()
    evict(*files)

    # Each write is to blocks that may be shared.
    source.write(2 * block, 2 * block, "direct")
    target.write(7 * block + 100, 2 * block)
    target.evict()
    assert source.check() > 0
    assert target.check() > 0


@pytest.mark.parametrize("route", ["random", "buffered"])
def test_the_largest_folio_comes_back_in_smaller_ones(guest, block, route):
    file = File(guest, 2 * MIB)
    smallest = max(block // PAGE, 1).bit_length() - 1

    with traced(file) as events:
        file.evict()
        assert file.check(route) == file.pages

    assert pages_of(events, "put") == dict.fromkeys(range(file.pages), HUGE_ORDER)
    orders = set(pages_of(events, "hit").values())
    if route == "random":
        assert orders == {smallest}
    else:
        assert 0 < max(orders) < HUGE_ORDER


def test_small_folios_come_back_as_the_largest(guest):
    file = File(guest, 0)
    file.write(0, 2 * MIB, "direct")
    file.check("random")

    with traced(file) as events:
        file.evict()
        file.check("mmap-huge")

    assert max(pages_of(events, "put").values()) <= 2
    assert pages_of(events, "hit") == dict.fromkeys(range(file.pages), HUGE_ORDER)
