"""DoubleDecker in the harness: its listing, its keys, its commands, and the judging of shares."""

import json
import random
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import GIB, MIB
from pagecommons.experiments import loader, sampler
from pagecommons.machine import DiskSpec, GuestSpec, disk, qemu
from pagecommons.machine.record import FILE as RECORD
from pagecommons.machine.record import Record
from pagecommons.machine.spec import check_nesting
from pagecommons.machine.stack import Symbols
from pagecommons.systems import doubledecker_host as controls
from pagecommons.systems.doubledecker_shares import Claim, Phase, Sample, judge

LISTING = """\
store name=memory capacity=4096 used=12
store name=ssd capacity=512 used=7 reads=1 writes=2 errors=3 corrupt=4 timeouts=5
vm pid=412 weight=100 memory_used=12 memory_entitlement=4096 ssd_used=7 ssd_entitlement=0 \
calls=9 pages=40 metadata=9000
pool id=1 weight=60 store=memory memory_used=12 ssd_used=7 entitlement=4096 hits=3 evictions=8
vm pid=500 weight=0 memory_used=0 memory_entitlement=0 ssd_used=0 ssd_entitlement=512 \
calls=1 pages=0 metadata=0
pool id=1 weight=5 store=ssd memory_used=0 ssd_used=0 entitlement=512 hits=0 evictions=0
"""
FIO = 'kind = "fio", file_size = "1G", duration = "9s"'
FILE = f"""\
topology = "host"
workloads.a = {{{FIO}}}
workloads.b = {{{FIO}, vm = "guest2", start_at = "2s"}}
"""
ON = FILE + '[systems.doubledecker]\nmemory = "64M"\n'
EVENT = '[events.e]\nat = "4s"\n[events.e.systems.doubledecker]\n'


@pytest.fixture
def setups(tmp_path):
    def setups(text):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", "quick").setups

    return setups


def test_a_listing_has_each_pool_under_its_vm():
    found = controls.parse(LISTING)
    assert found.stores["memory"] == controls.Store("memory", 4096, 12)
    assert found.stores["ssd"] == controls.Store("ssd", 512, 7, 1, 2, 3, 4, 5)
    assert [vm.pools[1].store for vm in found.vms.values()] == ["memory", "ssd"]
    assert found.vms[412].used == found.vms[412].pools[1].used == 19


@pytest.mark.parametrize("seed", range(20))
def test_the_order_of_keys_and_unknown_words_change_nothing(seed):
    rng, lines = random.Random(seed), []
    for kind, *words in map(str.split, LISTING.splitlines()):
        words += rng.sample(["new=1", "pools=x", "flag", "a=b=c"], 2)
        rng.shuffle(words)
        lines += [" ".join([kind, *words]), *rng.choice([[], [""], ["tier id=1"]])]
    assert controls.parse("\n".join(lines)) == controls.parse(LISTING)


def test_a_damaged_listing_is_read_or_refused_plainly():
    rng, refused = random.Random(1), 0
    for _ in range(500):
        at = rng.randrange(len(LISTING))
        noise = "".join(rng.choices("=- \n9x²", k=rng.randrange(4)))
        try:
            controls.parse(LISTING[:at] + noise + LISTING[at + rng.randrange(150) :])
        except PagecommonsError as error:
            assert "/proc/doubledecker has" in str(error)
            refused += 1
    assert refused > 250


def test_snapshots_yield_the_listing_and_a_pools_figures():
    listed = "".join(f"{controls.LISTING}:{line}\n" for line in LISTING.splitlines())
    stat = "/sys/fs/cgroup/a/memory.cleancache.stat:hits 3\n"
    log = "".join(f"/proc/uptime:{time} 0\n{listed}{stat}" for time in (1, 3))
    series = sampler.Series(sampler.parse(log, "host", 0))
    (first, seen), (second, _) = series.snapshots("host", "doubledecker")
    assert (first, second, series.values("host", "pool.a.hits")) == (1, 3, [3, 3])
    assert (seen["ssd.used"], seen["vm412.calls"], seen["vm500.pool1.weight"]) == (7, 9, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE + "[systems.doubledecker]", "doubledecker.memory: is required, or ssd"),
        (ON.replace("64M", "600M"), "memory: the host has 512 MiB beyond"),
        (ON + 'ssd = "4K"', "ssd: must be 0 or at least 1 MiB"),
        (ON + "weights.guest3 = 1", "weights: unknown guest 'guest3'"),
        (ON + "weights.guest1 = 10001", "weights.guest1: must be less than or equal to 10000"),
        (ON + "pools.c = {}", "pools: unknown workload 'c'"),
        (ON + 'pools.a.store = "tape"', "pools.a.store: unknown store 'tape'"),
        (ON + "pools.a.wieght = 1", "pools.a.wieght: unknown key"),
        (ON + 'pools.a.store = "ssd"', "a uses the SSD store: give that a size"),
        (ON + 'pools.a = {}\nsettle = "1s"', "settle: .*b has no pool"),
        (ON + EVENT + "pools.a.weight = 1", "events.e.systems.doubledecker.pools: a needs a pool"),
        (ON + EVENT + 'settle = "1s"', "settle: is one rule for the whole trial"),
        (ON.replace("workloads.a", "workloads.root"), "rename that workload"),
        (f"workloads.a = {{{FIO}}}\n[systems.doubledecker]", 'needs topology = "host"'),
    ],
)
def test_a_mistake_in_a_file_is_named(setups, text, message):
    with pytest.raises(InputError, match=message):
        setups(text)


def test_a_pool_gives_its_workload_a_cgroup_in_every_variant_and_metrics_in_its_own(setups):
    table = 'systems.doubledecker = {memory = "64M", pools.b = {}}'
    off, on = setups(f"{FILE}[variants.off]\n[variants.on]\n{table}")
    assert [load.has_cgroup for load in (*off.workloads, *on.workloads)] == [False, True] * 2
    added = {vm: on.metrics(vm).keys() - off.metrics(vm).keys() for vm in on.measured}
    assert added["guest1"] == set()
    assert added["guest2"] == {"b.evictions", "b.pool_used_mib", "b.pool_hit_pct"}
    assert "exits_per_page" in added["host"] and "share_error_pct" not in added["host"]


def test_the_hosts_ssd_holds_the_largest_store_of_the_timeline(setups):
    (without,), (growing,) = setups(ON), setups(f'{ON}ssd = "16M"\n{EVENT}ssd = "64M"')
    assert [spec.ssd for spec in without.specs()] == [0, 0, 0]
    assert [spec.ssd for spec in growing.specs()] == [0, 0, (64 + 45) * MIB]


class FakeGuest:
    def __init__(self, pid):
        self.nest, self.ssd, self.commands = SimpleNamespace(pid=pid), True, []

    def run(self, command, timeout=None):
        self.commands += command.split(" && ") if isinstance(command, str) else [command]
        return SimpleNamespace(stdout="/sys/block/vdk/serial\n")

    def write(self, path, text):
        self.run(f"echo {text} >{path}")

    def read(self, path):
        return self.written().get("ssd", "none")

    def written(self):
        echoes = (each.split() for each in self.commands if each[:4] == "echo" and "$" not in each)
        short = {}
        for _, *words, path in echoes:
            path = path.removeprefix(f">{controls.PARAMETERS}/").removeprefix(">/sys/fs/cgroup/")
            short[path.replace("memory.cleancache.", "")] = " ".join(words)
        return {name: value for name, value in short.items() if "enabled" not in name}


def test_a_variant_sets_everything_and_an_event_only_what_it_names(setups):
    start = 'ssd = "32M"\nweights.guest2 = 7\npools = {a.weight = 25, b.store = "ssd"}\n'
    (setup,) = setups(f'{ON}{start}{EVENT}ssd = "0M"\nglobal_fifo = true\npools.a.store = "ssd"')
    cluster = {name: FakeGuest(pid) for pid, name in enumerate(("host", "guest1", "guest2"))}
    setup.systems["doubledecker"].apply(cluster)
    host, first, second = (guest.written() for guest in cluster.values())
    stores = {"memory_mib": "64", "ssd_mib": "32", "ssd": "/dev/vdk"}
    assert host == stores | {">/proc/doubledecker": "'2 7'"}
    assert first == {"store": "memory", "weight": "0", "a/store": "memory", "a/weight": "25"}
    assert second == {"store": "ssd", "weight": "0", "b/store": "ssd", "b/weight": "100"}

    setup.events[0].systems["doubledecker"].change(cluster)
    changed = [host | {"ssd": "none", "global": "Y"}, first | {"a/store": "ssd"}, second]
    assert [guest.written() for guest in cluster.values()] == changed


def test_a_phase_begins_with_each_launch_and_each_change(setups):
    start = 'ssd = "8M"\nweights.guest1 = 300\npools = {a = {}, b = {}}\nsettle = "1s"\n'
    (setup,) = setups(f'{ON}{start}{EVENT}pools.a.store = "ssd"')
    changes = [(event.at, event.systems["doubledecker"]) for event in setup.events]
    phases = setup.systems["doubledecker"].phases(changes, {"a": 0.5, "b": 4.5})
    assert [(phase.start, phase.ready, phase.dues, phase.lends) for phase in phases] == [
        (0, 0.5, {"a": 1}, True),
        (2, 4.5, {"a": 0.75, "b": 0.25}, False),
        (4, 4.5, {"b": 1}, False),
    ]


def test_dues_go_by_vm_and_then_by_pool_and_zeros_are_equal():
    claims = {"a": ("x", 30), "b": ("x", 10), "c": ("y", 0), "d": ("y", 0)}
    phase = Phase(0, 0, {"x": 80, "y": 20}, {n: Claim(*each, False) for n, each in claims.items()})
    assert phase.dues == pytest.approx({"a": 0.6, "b": 0.2, "c": 0.1, "d": 0.1})


PHASES = [
    Phase(0, 0, {"x": 1}, {"a": Claim("x", 60, False), "b": Claim("x", 40, True)}),
    Phase(10, 10, {"x": 1}, {"a": Claim("x", 60, False), "b": Claim("x", 40, False)}),
    Phase(20, 20, {"x": 1}, {"a": Claim("x", 60, False)}),
]
HELD = {0: (0, 0), 5: (99, 0), 9: (98, 0), 14: (90, 10), 15: (60, 40), 19: (61, 39)}
HELD |= {25: (100, 0), 29: (100, 0)}


def samples(held):
    return [Sample(time, 100, a + b, {"a": a, "b": b}) for time, (a, b) in held.items()]


@pytest.mark.parametrize(
    ("change", "error", "used"),
    [({}, 2, 98), ({15: (67, 33)}, 7, 98), ({25: (96, 9)}, 9, 98), ({5: (60, 0)}, 40, 60)],
)
def test_the_worst_settled_sample_of_any_phase_counts(change, error, used):
    found = judge(PHASES, samples(HELD | change), 5)
    assert found.pop("settled_samples") == 2
    assert found == pytest.approx({"share_error_pct": error, "store_used_pct": used})


def test_a_phase_that_is_too_short_to_judge_is_not_passed_over():
    late = [PHASES[0], replace(PHASES[1], ready=18), PHASES[2]]
    found = judge(late, samples(HELD | {15: (90, 10), 19: (80, 20)}), 5)
    assert (found["settled_samples"], found["share_error_pct"]) == (0, pytest.approx(20))


def test_an_ssd_is_blank_and_has_its_own_server(tmp_path):
    data = disk.make_disk(DiskSpec("hdd", 16 * MIB), tmp_path)
    ssd = disk.make_ssd(8 * MIB, tmp_path)
    assert ssd.image.read_bytes() == bytes(8 * MIB)
    own = {word for word in ssd.server_argv() if str(tmp_path) in word}
    assert len(own) == 3 and not own & set(data.server_argv())


def test_an_ssd_comes_after_every_other_disk():
    platform = qemu.Platform("tcg", Path("k"), Path("r"), Path("l"))
    argv = qemu.command(GuestSpec("host"), platform, Path("c"), "d", None, [platform] * 7, "s")
    slots = [int(word.partition("addr=")[2][:2], 16) for word in argv if ",addr=" in word]
    # The last slot is the chipset's.
    assert "serial=ssd" in argv[-1] and max(slots[:-1]) < slots[-1] < 0x1F


def test_an_inner_guest_has_no_ssd():
    with pytest.raises(InputError, match="a cannot have an SSD"):
        check_nesting([GuestSpec("host", 2 * GIB), GuestSpec("a", ssd=MIB)])


def test_a_record_from_before_ssds_opens(tmp_path):
    record = Record(GuestSpec("host", ssd=MIB), "", "tcg", "perf", Symbols(Path(), Path()), Path())
    record.save(tmp_path)
    assert Record.load(tmp_path) == record
    fields = json.loads((tmp_path / RECORD).read_text())
    del fields["spec"]["ssd"]
    (tmp_path / RECORD).write_text(json.dumps(fields))
    assert Record.load(tmp_path).spec == replace(record.spec, ssd=0)
