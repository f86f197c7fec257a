"""The systems and the metrics of guests that give memory back, without a guest."""

import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.balloon import config
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.experiments import loader, runner
from pagecommons.experiments.schema import SCALES
from pagecommons.machine import GuestError, GuestSpec, layout, qemu, ram
from pagecommons.systems import guest_memory, memory_reclaim
from pagecommons.systems.balloon import Balloon
from pagecommons.systems.memory_reclaim import MemoryReclaim
from pagecommons.systems.system import InvalidTrialError
from pagecommons.systems.unmapped import Unmapped
from support.tools import compile_tool

FILE = """\
guests.borrower = {memory = "256 MiB", balloon = true}
workloads.fio = {file_size = "1G", duration = "9 s"}
"""
RAM = 0x7F0000200000
# Translated code, RAM in two parts, its guard page, and the heap.
SMAPS = """\
7f0000000000-7f0000200000 rwxp 00000000 00:00 0
Rss:                2048 kB
7f0000200000-7f0000600000 rw-p 00000000 00:00 0
Size:               4096 kB
Rss:                1000 kB
Pss:                1000 kB
7f0000600000-7f0000a00000 rw-p 00000000 00:00 0
Rss:                  24 kB
7f0000a00000-7f0000a01000 ---p 00000000 00:00 0
Rss:                   0 kB
7f0000b00000-7f0001300000 rw-p 00000000 00:00 0                          [heap]
Rss:                8192 kB
"""
# 27,000 KiB of clean, unmapped cache.
MEMINFO = """\
MemTotal:         100000 kB
Active(file):      20000 kB
Inactive(file):    10000 kB
Dirty:               600 kB
Writeback:           400 kB
Mapped:             2000 kB
ShmemPmdMapped:        0 kB
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", "quick")

    return load


def test_only_the_guests_ram_is_resident_size():
    assert ram.parse_resident(SMAPS, RAM, 8 * MIB) == 1024 * KIB


@pytest.mark.parametrize(("start", "size"), [(RAM, 6 * MIB), (RAM + MIB, 7 * MIB), (0, 8 * MIB)])
def test_ram_that_shares_a_mapping_or_has_none_is_refused(start, size):
    with pytest.raises(GuestError, match="no mapping of its own"):
        ram.parse_resident(SMAPS, start, size)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.integers(0, len(SMAPS)), st.integers(0, 40), st.text("07f -\nRs:kB", max_size=30))
def test_damaged_mappings_parse_or_get_a_message(at, length, text):
    with suppress(GuestError):
        assert ram.parse_resident(SMAPS[:at] + text + SMAPS[at + length :], RAM, 8 * MIB) >= 0


def vmstat(unmapped):
    others = {"nr_mapped": 30, "nr_dirty": 15, "nr_writeback": 5, "nr_free_pages": 500 - unmapped}
    return {"nr_active_file": 50, "nr_inactive_file": unmapped, **others}


def test_unmapped_cache_is_a_mean_over_time():
    series = [(0, vmstat(100)), (0.5, vmstat(100)), (1, vmstat(100)), (4, vmstat(300))]
    assert guest_memory.shares(series, 1000) == {"unmapped_cache_pct": 17.5, "free_pct": 40}
    assert guest_memory.shares(series[:1], 1000)["unmapped_cache_pct"] == 10


def test_mapped_shared_memory_makes_no_negative_cache():
    assert guest_memory.unmapped_pages(vmstat(0) | {"nr_mapped": 900}) == 0


@pytest.fixture(scope="module")
def trim_cache(tmp_path_factory):
    return compile_tool("trim-cache", tmp_path_factory)


@pytest.mark.parametrize(("limits", "pages"), [("7 9000", 5000), ("7 100", 100), ("27 100", 0)])
def test_the_loop_asks_for_the_excess_and_for_no_swap(trim_cache, tmp_path, limits, pages):
    (tmp_path / "meminfo").write_text(MEMINFO)
    (tmp_path / "memory.reclaim").touch()
    command = [trim_cache, *limits.split(), "1", tmp_path / "meminfo", tmp_path]

    def block():
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=block) as loop:
        time.sleep(0.05)
        loop.terminate()
        counted = MemoryReclaim.metrics(memory_reclaim.parse(loop.stdout.read()), 1)
    asked = (tmp_path / "memory.reclaim").read_text().splitlines()
    assert set(asked) == ({f"{4 * pages}K swappiness=0"} if pages else set())
    assert list(counted.values()) == [pages * len(asked), len(asked), 0]


@pytest.mark.parametrize("words", ["", "101 32 1 m .", "1 32 0 m .", "1 31 1 m .", "1% 32 1 m ."])
def test_the_loop_refuses_bad_arguments(trim_cache, words):
    assert subprocess.run([trim_cache, *words.split()], capture_output=True).returncode == 2


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.integers(0, 30), st.text("09 -\npages", max_size=30))
def test_the_loops_damaged_output_parses_or_gets_a_message(at, text):
    output = "pages 100 requests 2 short 1\n"
    with suppress(PagecommonsError):
        assert len(memory_reclaim.parse(output[:at] + text + output[at + 1 :])) == 3


@pytest.mark.parametrize(
    ("system", "before", "counter"),
    [
        (Unmapped(), {"unmapped.control_runs": 5}, "unmapped.control_pages"),
        (MemoryReclaim(), {"memory-reclaim.reclaim_requests": 5}, "memory-reclaim.reclaim_pages"),
        (Balloon(), {}, "vmstat.balloon_deflate"),
        (Balloon(cooperative=True), {"vmstat.balloon_inflate": 5}, "unmapped.balloon_pages"),
    ],
)
def test_a_mechanism_that_did_nothing_makes_a_trial_invalid(system, before, counter):
    with pytest.raises(InvalidTrialError):
        system.check(before | {counter: 0})
    system.check(before | {counter: 1})


def test_the_manager_reads_the_file_that_is_written_for_it(tmp_path):
    first = Balloon(floor="80 MiB", weights={"b": 3})
    later = first.changed_by(Balloon(budget="300 MiB"))
    for table, budget in ((first, GIB), (later, 300 * MIB)):
        (tmp_path / "file").write_text(table.manager_file({"a": "/a.sock", "b": "/b.sock"}, GIB))
        loaded = config.load(tmp_path / "file")
        assert loaded.host.budget == budget
        shares = {name: (guest.floor, guest.weight) for name, guest in loaded.guests.items()}
        assert shares == {"a": (80 * MIB, 1), "b": (80 * MIB, 3)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("systems.balloon.weights.lender = 2", "weights: unknown guest with a balloon 'lender'"),
        ('systems.balloon.floor = "1 GiB"', "floor: exceeds a guest's memory, 256 MiB"),
        ('systems.balloon.budget = "32 MiB"', "budget: is less than the guests' floors, 64 MiB"),
        (
            'systems.balloon.floor = "128M"\n'
            'events.e = {at = "1s", systems.balloon.budget = "96M"}',
            "events.e.systems.balloon.budget: is less than the guests' floors, 128 MiB",
        ),
        (
            'systems.balloon = {}\nevents.e = {at = "1s", systems.balloon.cooperative = true}',
            "cooperative: cannot change in an event",
        ),
        ('variants.v = {kernel = "stock", systems.balloon.cooperative = true}', "lacks balloon"),
        ('variants.v = {kernel = "stock", systems.unmapped = {}}', "lacks unmapped"),
        ("systems.unmapped.ratio = 101", "100"),
        ("guests.lender.write_through = true", "write_through: is only for guest1"),
    ],
)
def test_a_mistake_names_its_key(load, text, message):
    with pytest.raises(InputError) as caught:
        load(FILE + text)
    assert message in str(caught.value)


def test_the_manager_needs_a_balloon(load):
    with pytest.raises(InputError, match=r"systems\.balloon: needs a guest with balloon = true"):
        load(FILE.replace("true", "false") + "systems.balloon = {}")


def test_the_baselines_run_on_the_stock_kernel(load):
    experiment = load(FILE + "systems = {balloon = {}, memory-reclaim = {}, guest-memory = {}}")
    runner.check_kernel(experiment, "stock")
    assert [spec.balloon for spec in experiment.setups[0].specs()] == [True, False]


def test_an_inner_guest_with_a_balloon_gets_its_memory_as_it_uses_it():
    def command(spec):
        images = layout.plan([spec]).images[spec.name]
        return " ".join(qemu.inner_command(spec, images, 0, GuestSpec("host", 2 * GIB)))

    plain = GuestSpec("guest1")
    words = ("-mem-prealloc", "virtio-balloon", "drive=data,write-cache=off")
    changed = replace(plain, balloon=True, write_through=True)
    assert [word in command(plain) for word in words] == [True, False, False]
    assert [word in command(changed) for word in words] == [False, True, True]


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", ["cache-modes", "unmapped-control", "cooperative-balloon"])
def test_variants_do_the_same_work_and_all_report_free_pages(name, scale):
    first = {}
    for setup in loader.load(loader.find(name), scale).setups:
        guest = setup.guests[setup.workload.vm]
        alike = (setup.workloads, guest.memory, guest.swap)
        assert first.setdefault(setup.case, alike) == alike
        assert guest.balloon


def test_the_target_on_resident_size_is_half_of_the_balloon():
    experiment = loader.load(loader.find("cooperative-balloon"), "quick")
    (target,) = (each for each in experiment.targets if each.difference)
    for setup in (each for each in experiment.setups if each.variant != "off"):
        taken = setup.guests["guest"].memory - setup.events[0].systems["balloon"].budget
        assert target.at_most == -taken / 2 / MIB
