"""DoubleDecker's soak: its arguments, schedule, audit and verdict, with a make-believe host."""

import json
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.machine import Completed, Fault
from pagecommons.machine.spec import check_nesting
from pagecommons.proof import host_rig, soak, soak_host
from pagecommons.proof.host_accounts import discrepancies, hits_between
from pagecommons.proof.host_faults import HOST_FAULTS, NEEDED_STORES
from pagecommons.proof.soak_host import HostSoak
from pagecommons.proof.soak_plan import LRUS, HostStep, Plan
from pagecommons.proof.soak_report import HostTally, Report
from pagecommons.systems.doubledecker_host import STORES, Listing, Pool, Vm, parse

SEEDED = settings(max_examples=50, derandomize=True, database=None, deadline=None)
OUTPUTS = {
    "fscheck --": "seed 1\noperations 50\nbytes_compared 9\nmismatches 0\nresult passed\n",
    "fio --": (Path(__file__).parent / "fio" / "complete.txt").read_text(),
    "stress-ng": "stress-ng: metrc: [1] hdd 7424 1.01 0.39\n",
}
LISTING = """\
store name=memory capacity=100 used=30
store name=ssd capacity=200 used=9 reads=0 writes=0 errors=0 corrupt=0 timeouts=0
vm pid=1 weight=100 memory_used=25 memory_entitlement=50 ssd_used=9 ssd_entitlement=200 \
calls=1 pages=1 metadata=1
pool id=1 weight=100 store=memory memory_used=21 ssd_used=0 entitlement=50 hits=0 evictions=0
pool id=2 weight=100 store=ssd memory_used=4 ssd_used=9 entitlement=200 hits=0 evictions=0
vm pid=2 weight=100 memory_used=5 memory_entitlement=49 ssd_used=0 ssd_entitlement=0 \
calls=1 pages=1 metadata=1
pool id=1 weight=100 store=memory memory_used=5 ssd_used=0 entitlement=49 hits=0 evictions=0
"""


def test_a_host_has_two_guests_and_no_lenders():
    plan = Plan(1, ("ext4",), 1, "host")
    specs = HostSoak.specs(plan)
    check_nesting(specs)
    assert ([spec.name for spec in specs], plan.lenders) == (["host", "guest1", "guest2"], ())
    faster = HostSoak.specs(replace(plan, guest_kernel="perf"))
    assert [spec.kernel for spec in faster] == [None, "perf", "perf"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "host", "nodes": 3}, "runs 2 guests, not 3"),
        ({"topology": "host", "guest_kernel": "stock"}, "debug or perf, not 'stock'"),
        ({"guest_kernel": "perf"}, "needs --topology host"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Plan(1, ("ext4",), 1, **options)


@SEEDED
@given(st.integers(0, 2**32 - 1))
def test_every_fault_has_its_turn_in_the_store_that_it_needs(seed):
    def first(seed):
        return list(islice(Plan(30, ("xfs",), seed, "host").host_steps("xfs"), len(HOST_FAULTS)))

    steps = first(seed)
    assert steps == first(seed) != first(seed ^ 1)
    assert {step.fault for step in steps} == set(HOST_FAULTS) > set(NEEDED_STORES)
    assert {step.lru for step in steps} == set(LRUS)
    assert all(step.store == NEEDED_STORES.get(step.fault, step.store) for step in steps)


def test_sound_accounts_pass_the_audit():
    assert not list(discrepancies(parse(LISTING)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity=100", "capacity=29", "the memory store holds 30 pages, and has room for 29"),
        ("200 used=9", "200 used=10", "the ssd store holds 10 pages, but its VMs 9"),
        ("_used=21", "_used=20", "VM 1 has 25 pages in the memory store, but its pools 24"),
        ("_entitlement=49", "_entitlement=51", "entitled to 101 pages of the memory store's 100"),
        (" entitlement=200", " entitlement=201", "of the ssd store, but its pools to 201"),
    ],
)
def test_the_audit_names_what_does_not_add_up(old, new, message):
    assert any(message in found for found in discrepancies(parse(LISTING.replace(old, new))))


def listing_of(*pools):
    return Listing({}, {1: Vm(1, 100, 0, 0, 0, 0, 0, 0, 0, {pool.id: pool for pool in pools})})


@SEEDED
@given(st.lists(st.sampled_from(["put", "hit memory", "hit ssd", "evict memory", "evict ssd"])))
def test_no_store_is_credited_with_hits_that_it_did_not_serve(events):
    before = Pool(7, 100, "ssd", 3, 2, 0, 1000, 0)
    pages, served = Counter(memory=3, ssd=2), Counter()
    for verb, _, store in (event.partition(" ") for event in events):
        if verb == "put":
            pages["ssd"] += 1
        elif pages[store]:
            pages[store] -= 1
            served[store] += verb == "hit"
    hits = before.hits + served.total()
    now = replace(before, memory_used=pages["memory"], ssd_used=pages["ssd"], hits=hits)

    found = hits_between(listing_of(before), listing_of(now), 1)

    assert found["memory"] == 0
    assert served["ssd"] - events.count("evict memory") <= found["ssd"] <= served["ssd"]


def test_a_pool_that_is_new_or_has_changed_its_store_or_is_another_vm_s_counts_for_nothing():
    pool = Pool(7, 100, "ssd", 0, 0, 0, 0, 0)
    later = listing_of(replace(pool, hits=9))
    assert hits_between(listing_of(pool), later, 1) == {"ssd": 9}
    assert not hits_between(listing_of(), later, 1)
    assert not hits_between(listing_of(replace(pool, store="memory")), later, 1)
    assert not hits_between(listing_of(pool), later, 2)


def test_a_store_that_gave_no_hits_fails_the_verdict():
    tally = HostTally("ext4", store_hits=Counter(memory=5))
    tally.judge()
    assert (tally.status, len(tally.failures)) == ("failed", 1)
    assert "from the ssd store" in tally.failures[0]


def test_a_fault_s_file_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(host_rig, "_checksum", lambda file: f"{file}.cksum")

    def run(command, **_):
        done = subprocess.run(
            ["sh", "-c", f"fileop() {{ :; }}; {command}"], capture_output=True, text=True
        )
        return Completed(done.returncode, done.stdout, done.stderr)

    guest, file = SimpleNamespace(name="guest1", run=run), tmp_path / "file"
    rig = host_rig.Rig(guest, guest, guest, None, nullcontext())
    rig.on_files(
        f"{host_rig.store_command(str(file), 8192)} && {host_rig.check_command(str(file))}"
    )
    data = file.read_bytes()
    file.write_bytes(data[4096:] + data[:4096])
    with pytest.raises(host_rig.MismatchError, match="file has changed"):
        rig.on_files(host_rig.check_command(str(file)))


class FakeGuest:
    """Answers as a healthy guest does, but for what a test changes."""

    def __init__(self, name, pid=0):
        self.name = self.folder = name
        self.nest = SimpleNamespace(pid=pid)
        self.health = SimpleNamespace(describe=lambda warnings: warnings[0].headline)
        self.running = True
        self.corrupt = 0
        self.warnings = []

    def run(self, command, **_):
        time.sleep(0.001)
        if "cd /sys/kernel/mm/cleancache" in command:
            return Completed(0, f"hits:1000000\ncorrupt:{self.corrupt}\n", "")
        return Completed(0, next((t for word, t in OUTPUTS.items() if word in command), ""), "")

    def write(self, path, text):
        pass

    def submit(self, command):
        pass

    def kill(self):
        self.running = False

    def take_faults(self):
        taken, self.warnings = self.warnings, []
        return taken


class FakeHost(FakeGuest):
    """Each look at it finds more hits from the stores that are `serving`, unless it is stopped."""

    def __init__(self):
        super().__init__("host")
        self.guests = [FakeGuest("guest1", 1), FakeGuest("guest2", 2)]
        self.serving = set(STORES)
        self.hits = Counter()
        self.stopped = self.remembers_the_dead = False
        self.leaked = 0

    def run(self, command, **_):
        if command != "cat /proc/doubledecker":
            return super().run(command)
        if self.guests[0].running and not self.stopped:
            self.hits.update(dict.fromkeys(tuple(self.serving), 100))
        vms = [guest.nest.pid for guest in self.guests if guest.running or self.remembers_the_dead]
        lines = [
            f"store name=memory capacity=99 used={2 * len(vms) + self.leaked}",
            f"store name=ssd capacity=99 used={len(vms)} reads={self.hits['ssd']} "
            f"corrupt={self.corrupt}",
        ]
        for pid in vms:
            lines.append(
                f"vm pid={pid} weight=1 memory_used=2 memory_entitlement=0 ssd_used=1 "
                f"ssd_entitlement=0 calls=1 pages={self.hits.total()} metadata=1"
            )
            lines += [
                f"pool id={number} weight=1 store={store} memory_used={store == 'memory':d} "
                f"ssd_used={store == 'ssd':d} entitlement=0 hits={self.hits[store]} evictions=0"
                for number, store in enumerate(["memory", *STORES])
            ]
        return Completed(0, "\n".join(lines), "")


@pytest.fixture
def run_soak(tmp_path, monkeypatch):
    """Return a function that soaks with one fault, a function of the rig."""
    host = FakeHost()
    monkeypatch.setattr(soak, "_WATCH_S", 0.01)
    monkeypatch.setattr(host_rig, "_POLL_S", 0.001)
    monkeypatch.setattr(host_rig, "PATIENCE_S", 0.5)
    monkeypatch.setattr(
        host_rig.monitor, "execute", lambda _, verb, **__: setattr(host, "stopped", verb == "stop")
    )
    step = HostStep("ssd", "classic", 0, "fault", 0.01)
    monkeypatch.setattr(Plan, "host_steps", lambda *_: iter([step]))

    @contextmanager
    def start(specs, logs):
        logs.mkdir()
        yield {guest.name: guest for guest in (host, *host.guests)}

    def run_soak(fault, every_fault=False):
        faults = dict.fromkeys(("fault", "other"), lambda rig: nullcontext(fault(rig)))
        monkeypatch.setattr(soak_host, "HOST_FAULTS", faults)
        plan = Plan(0.002, ("ext4",), 7, "host", every_fault=every_fault)
        report = Report(tmp_path, plan, {})
        try:
            soak.run(plan, start, report, HostSoak)
        except PagecommonsError as error:
            return str(error), report
        return "", report

    return run_soak


def test_a_healthy_soak_reports_each_store_s_hits(run_soak):
    error, report = run_soak(lambda rig: None)

    assert not error
    (result,) = json.loads((report.path / "soak.json").read_text())["results"]
    assert result["faults"] == {"fault": 1, "neighbour-killed": 1}
    assert result["store_hits"]["memory"] == 2 * result["store_hits"]["ssd"] > 0
    assert f"ssd {result['store_hits']['ssd']:,})" in report.summary()
    assert "lender_hits" not in result


@pytest.mark.parametrize(
    ("who", "name", "value", "message"),
    [
        ("host", "serving", {"memory"}, "guest1 got no pages from the ssd store"),
        ("host", "serving", {"ssd"}, "guest1 got no pages from the memory store"),
        ("host", "leaked", 1, "do not add up: the memory store holds 5 pages, but its VMs 4"),
        ("host", "remembers_the_dead", True, "the host did not forget guest2"),
        ("host", "corrupt", 3, "3 pages changed on an SSD that nobody touched"),
        ("host", "warnings", [Fault("oom", "qemu invoked oom-killer", "")], "oom-killer"),
        ("guest", "corrupt", 2, "guest1: 2 pages came back with the wrong contents"),
        ("neighbour", "corrupt", 2, "guest2: 2 pages came back with the wrong contents"),
    ],
)
def test_what_a_fault_does_not_explain_fails_the_soak(run_soak, who, name, value, message):
    assert message in run_soak(lambda rig: setattr(getattr(rig, who), name, value))[0]


def test_corruption_that_the_host_catches_after_an_overwrite_does_not(run_soak):
    def overwrite(rig):
        rig.expect_damage()
        rig.host.corrupt = 3

    error, report = run_soak(overwrite)
    assert (error, report.tallies[0].ssd["corrupt"]) == ("", 3)


def test_a_fault_s_own_mismatch_is_counted(run_soak):
    def mismatch(rig):
        raise host_rig.MismatchError("guest2: /data/flood-ssd has changed")

    error, report = run_soak(mismatch)
    assert (error.count("has changed"), report.tallies[0].mismatches) == (1, 1)


@pytest.mark.parametrize("every_fault", [False, True])
def test_a_soak_outlasts_its_time_only_if_every_fault_is_asked_for(
    run_soak, monkeypatch, every_fault
):
    steps = [HostStep("ssd", "classic", 0, name, 0.13) for name in ("fault", "other", "fault")]
    monkeypatch.setattr(Plan, "host_steps", lambda *_: iter(steps))
    monkeypatch.setattr(Plan, "faults", ("fault", "other"))

    error, report = run_soak(lambda rig: None, every_fault)

    came = [step["fault"] for step in report.tallies[0].steps]
    assert (error, came) == ("", ["fault", *["other"] * every_fault, "neighbour-killed"])
