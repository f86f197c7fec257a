"""A soak of a pool: its arguments, schedule and verdict, with make-believe guests."""

import json
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.machine import Completed
from pagecommons.proof import faults, soak
from pagecommons.proof.faults import FAULTS, Status
from pagecommons.proof.pool_faults import ABSENCES, POOL_FAULTS
from pagecommons.proof.soak_plan import Plan, Step
from pagecommons.proof.soak_report import Report
from pagecommons.systems.puma import CONFIGFS

OUTPUTS = {
    "fscheck": "seed 1\noperations 50\nbytes_compared 9\nmismatches 0\nresult passed\n",
    "fio --": (Path(__file__).parent / "fio" / "complete.txt").read_text(),
    "stress-ng": "stress-ng: metrc: [1] hdd 7424 1.01 0.39\n",
}


@pytest.mark.parametrize(
    ("topology", "nodes", "message"),
    [
        ("single", None, "needs --topology pair or pool"),
        ("pol", None, "Did you mean 'pool'?"),
        ("pair", 3, "--nodes needs --topology pool"),
        ("pool", 9, "3 to 8 nodes"),
    ],
)
def test_a_wrong_topology_is_named(topology, nodes, message):
    with pytest.raises(InputError, match=message):
        Plan(1, ("ext4",), 1, topology, nodes)


@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32 - 1), st.integers(3, 8))
def test_every_fault_and_every_lender_has_its_turn(seed, nodes):
    plan = Plan(30, ("ext4",), seed, "pool", nodes)
    first = list(islice(plan.steps("ext4"), len(FAULTS) + len(POOL_FAULTS)))

    assert first == list(islice(plan.steps("ext4"), len(first)))
    assert {step.fault for step in first} == {*FAULTS, *POOL_FAULTS} > ABSENCES
    assert {step.lender for step in first[: nodes - 1]} == set(plan.lenders)
    assert {step.sequential_filter for step in first} == {True, False}
    assert [spec.name for spec in soak.guest_specs(plan)] == ["borrower", *plan.lenders]


def test_a_lenders_hits_leave_out_misses_and_survive_a_new_connection():
    earlier = Status("connected", {"late_misses": 5}, answers={"a": 100, "b": 100, "c": 100})
    answers = {"a": 150, "b": 30, "c": 104, "new": 20}
    now = Status("connected", {"late_misses": 15}, answers=answers)
    assert now.hits_since(earlier) == {"a": 40, "b": 20, "c": 0, "new": 10}


class FakeNode:
    """Each look at a borrower finds more pages from those of its peers that are `serving`."""

    running = True

    def __init__(self, name, serving=()):
        self.name = name
        self.serving = set(serving)
        self.answers = Counter()
        self.counters = Counter(pool_hits=0)

    def run(self, command, **_):
        time.sleep(0.001)
        if "/state" not in command:
            return Completed(0, next((t for word, t in OUTPUTS.items() if word in command), ""), "")
        self.answers.update(dict.fromkeys(tuple(self.serving), 100))
        files = {f"peers/{name}/get_pages": pages for name, pages in dict(self.answers).items()}
        files |= {"state": "connected", "hits": self.answers.total(), **self.counters}
        return Completed(0, "".join(f"{CONFIGFS}/{name}:{n}\n" for name, n in files.items()), "")

    def take_faults(self):
        return []


@pytest.fixture
def run_soak(tmp_path, monkeypatch):
    """Return a function that soaks with one fault of lender2's, and gives the error and report."""
    monkeypatch.setattr(soak.puma, "connect", lambda cluster: None)
    monkeypatch.setattr(soak, "_WATCH_S", 0.01)
    monkeypatch.setattr(faults, "_POLL_S", 0.001)
    monkeypatch.setattr(faults, "PATIENCE_S", 0.2)

    def run_soak(name, fault):
        plan = Plan(0.002, ("ext4",), 7, "pool")
        nodes = [FakeNode("borrower", plan.lenders), *map(FakeNode, plan.lenders)]
        step = Step("exclusive", "classic", 0, name, 0.02, "lender2")
        monkeypatch.setattr(Plan, "steps", lambda *_: iter([step]))
        monkeypatch.setattr(soak, "POOL_FAULTS", {name: fault})

        @contextmanager
        def start(specs, logs):
            logs.mkdir()
            yield {node.name: node for node in nodes}

        report = Report(tmp_path, plan, {})
        try:
            soak.run(plan, start, report)
        except PagecommonsError as error:
            return str(error), report
        return "", report

    return run_soak


@contextmanager
def away(pair, during=("lender",), after=("lender", "lender2"), counter=None):
    pair.borrower.serving = set(during)
    if counter:
        pair.lender.counters[counter] += 1
    yield
    pair.borrower.serving = set(after)


def test_the_report_has_each_lenders_hits_and_those_while_one_was_away(run_soak):
    error, report = run_soak("removed", away)

    assert not error
    saved = json.loads((report.path / "soak.json").read_text())
    assert (saved["topology"], saved["lenders"]) == ("pool", ["lender", "lender2"])
    (result,) = saved["results"]
    (step,) = result["steps"]
    assert result["lender_hits"]["lender"] > result["lender_hits"]["lender2"] > 0
    assert result["hits_while_away"] == step["hits_while_away"] > 0
    assert f"lender2 {result['lender_hits']['lender2']:,})" in report.summary()


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"during": ["lender2"]}, "got no pages from a lender other than lender2"),
        ({"after": ["lender"]}, "got no pages from lender2"),
        ({"counter": "floods"}, "lender2: 1 connections ended on a flood"),
        ({"counter": "auth_failures"}, "lender2: 1 connections ended on a wrong proof or tag"),
    ],
)
def test_what_a_fault_does_not_explain_fails_the_soak(run_soak, how, message):
    assert message in run_soak("removed", partial(away, **how))[0]


@pytest.mark.parametrize(
    ("name", "counter"), [("rekeyed", "auth_failures"), ("removed", "peer_timeouts")]
)
def test_what_a_fault_explains_does_not(run_soak, name, counter):
    assert run_soak(name, partial(away, counter=counter))[0] == ""
