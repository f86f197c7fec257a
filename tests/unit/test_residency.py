"""The arithmetic of the duplication measure, against sets of integers and real images."""

import subprocess
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.ranges import Ranges
from pagecommons.systems import image_map, residency
from pagecommons.systems.image_map import Extent, Layer
from pagecommons.systems.residency import Disk, Snapshot
from support.tools import compile_tool

CLUSTER = 65536
NOTHING = Ranges()
A, B = SimpleNamespace(name="a"), SimpleNamespace(name="b")

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
runs = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=6)
# For each 4 bytes of a disk: absent, zeros, or the place in the file.
tables = st.permutations([*["absent"] * 6, None, None, *range(0, 32, 4)]).map(lambda all: all[:10])


def members(runs):
    return {offset for start, end in runs for offset in range(start, end)}


def span(start, end):
    return Ranges([(start, end)])


@seeded
@given(runs, runs)
def test_ranges_behave_as_sets(first, second):
    a, b = Ranges(first), Ranges(second)
    x, y = members(first), members(second)
    for found, expected in ((a, x), (a | b, x | y), (a & b, x & y), (a - b, x - y)):
        assert (members(found), found.size) == (expected, len(expected))
        edges = [edge for run in found for edge in run]
        assert edges == sorted(set(edges))
    assert (a == b) == (x == y)


@seeded
@given(tables, tables, runs)
def test_each_byte_is_located_in_the_first_layer_that_has_it(top, middle, wanted):
    overlays = {"top": top, "middle": middle}
    expected = {"top": set(), "middle": set(), "base": set()}
    for offset in members(wanted):
        entries = ((path, table[offset // 4]) for path, table in overlays.items())
        path, place = next((e for e in entries if e[1] != "absent"), ("base", offset // 4 * 4))
        if place is not None:
            expected[path].add(place + offset % 4)

    def extents(table):
        return tuple(Extent(4 * i, 4 * i + 4, at) for i, at in enumerate(table) if at != "absent")

    chain = [*(Layer(path, extents(table)) for path, table in overlays.items()), Layer("base")]
    found = image_map.locate(chain, Ranges(wanted))
    assert {path: members(part) for path, part in found.items()} == expected


def test_an_overlay_is_mapped_to_the_bytes_that_were_written(tmp_path):
    base, top = tmp_path / "base", tmp_path / 'a "top", file=x'
    base.write_bytes(b"\1" * 4 * CLUSTER)
    writes = ("write -P 7 192k 64k", "write -P 5 0 64k", "write -z 64k 64k")
    for command in (
        ["qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", base, top],
        ["qemu-io", *(word for write in writes for word in ("-c", write)), top],
    ):
        subprocess.run(command, check=True, capture_output=True)
    output = subprocess.check_output(image_map.map_command(str(top), "qcow2"), text=True)
    chain = [image_map.parse_map(str(top), output), Layer(str(base))]

    def content(cluster):
        parts = image_map.locate(chain, span(cluster * CLUSTER, (cluster + 1) * CLUSTER))
        return b"".join(file.read_bytes()[a:b] for file in (top, base) for a, b in parts[str(file)])

    assert [content(n) for n in range(4)] == [byte * CLUSTER for byte in (b"\5", b"", b"\1", b"\7")]


@pytest.mark.parametrize("output", ["", "[{", "3", "[3]", '[{"start": 0, "length": 1}]'])
def test_a_damaged_map_is_refused(output):
    with pytest.raises(PagecommonsError, match="map of top"):
        image_map.parse_map("top", output)


@seeded
@given(runs, runs)
def test_a_listing_is_read_back(first, second):
    listed = {"cached": Ranges(first), "0": Ranges(second), "mapped": NOTHING}
    text = "".join(f"{kind} {a} {b}\n" for kind, ranges in listed.items() for a, b in ranges)
    assert residency.parse(text, listed) == listed


@pytest.mark.parametrize("line", ["", "cached 1", "cached 2 1", "cached -1 1", "other 1 2"])
def test_a_damaged_listing_is_refused(line):
    with pytest.raises(PagecommonsError, match="not a run"):
        residency.parse(f"cached 0 1\n{line}\n", ["cached"])


def two_guests(in_base, a=NOTHING, b=NOTHING, mapped=NOTHING):
    """Metadata is in 0-100, files in 100-500.  `a` has rewritten 400-500, which the host caches."""
    stored, metadata, base = span(100, 500), span(0, 10), Layer("base")
    return Snapshot(
        host={"base": in_base, "a": span(1000, 1100), "b": NOTHING},
        shared=frozenset({"base"}),
        disks={
            "a": Disk((Layer("a", (Extent(400, 500, 1000),)), base), stored, a, mapped, metadata),
            "b": Disk((Layer("b", ()), base), stored, b, mapped, metadata),
        },
    )


def test_duplicates_are_counted_in_the_layer_that_holds_them():
    found = two_guests(span(0, 150), a=span(100, 450), b=span(100, 450))
    assert (found.guest_cached_bytes(A), found.guest_cached_bytes(B)) == (360, 360)
    assert (found.duplicate_bytes(A), found.duplicate_bytes(B)) == (110, 60)
    assert [found.host_cached_bytes(*guests) for guests in ([A], [B], [A, B])] == [250, 150, 250]


@pytest.mark.parametrize(
    ("caches", "copies"),
    [
        ({"in_base": span(0, 100)}, None),
        ({"in_base": span(0, 900)}, 1),
        ({"in_base": NOTHING, "a": span(100, 200), "b": span(200, 300)}, 1),
        ({"in_base": span(0, 200), "a": span(100, 200), "b": span(100, 200)}, 3),
        ({"in_base": span(0, 900), "a": span(100, 500)}, 1.75),
        ({"in_base": span(0, 300), "a": span(100, 250), "mapped": span(100, 200)}, 1.5),
    ],
)
def test_base_copies_counts_only_unmapped_file_data_of_the_base(caches, copies):
    assert two_guests(**caches).base_copies() == copies


def test_a_guest_without_a_host_is_refused():
    with pytest.raises(PagecommonsError, match="a runs in no host"):
        residency.snapshot([type("Alone", (), {"name": "a", "nest": None})()])


def test_the_tool_refuses_bad_arguments(tmp_path_factory, tmp_path):
    program = compile_tool("resident", tmp_path_factory)
    for arguments, status, words in (
        ([], 2, "usage"),
        (["files"], 2, "usage"),
        (["files", tmp_path], 1, "neither a regular file"),
        (["disk", tmp_path / "absent"], 1, "No such file"),
    ):
        result = subprocess.run([program, *arguments], capture_output=True, text=True, check=False)
        assert (result.returncode, result.stdout) == (status, "")
        assert words in result.stderr
