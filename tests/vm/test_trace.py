"""`bench --trace` in real guests."""

import gzip
import re
from dataclasses import replace

import pytest

from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments import tracing
from pagecommons.kernel import build_kernel
from support.experiments import run_experiment

pytestmark = pytest.mark.thorough

PAIR = """\
topology = "pair"
repeats = 1
guests.borrower.memory = "128 MiB"
guests.lender.memory = "256 MiB"
systems.puma = {}
workloads.fio = {file_size = "128 MiB", warmup_passes = 1, duration = "3 s"}
"""
COMMAND = """\
repeats = 1
[workloads.zeros]
kind = "command"
may_fit_cache = true
command = "dd if=/dev/zero of=/dev/null bs=1M count=1000 2>&1{then}"
ops_pattern = '^(\\d+)\\+0 records in'
"""


def saved(folder, vm):
    """Return a guest's trace, and its samples by symbol."""
    (profile,) = folder.rglob(f"{vm}.profile")
    rows = re.findall(r"^ *[\d.]+% +(\d+)  (.+)$", profile.read_text(), re.MULTILINE)
    trace = gzip.decompress(profile.with_suffix(".trace.gz").read_bytes()).decode()
    return trace, {symbol: int(count) for count, symbol in rows}


def counts(trace):
    return tuple(
        map(int, re.search(r"(\d+) events kept in (\d+) KiB, (\d+) earlier", trace).groups())
    )


def test_a_small_borrower_and_its_lender(testbed, tmp_path):
    run, value = run_experiment(PAIR, replace(testbed, trace=True), tmp_path)
    trace, samples = saved(run, "borrower")
    kept, size, _ = counts(trace)
    events = re.findall(r" ([\d.]+): cleancache_(\w+): (.*)", trace)
    assert len(events) == kept > 0
    assert size <= 128 * 1024 / 32
    began, ended = map(float, re.search(r"from (\S+) to (\S+) s", trace).groups())
    assert all(began - 1 < float(time) < ended + 1 for time, _, _ in events)
    assert value["borrower", "hits_per_op"] > 0
    assert any(name == "get" and "outcome=hit" in fields for _, name, fields in events)
    assert any(symbol.endswith(" [puma]") for symbol in samples)
    assert "[unknown]" not in samples
    assert saved(run, "lender")[1]


def test_a_full_buffer_counts_what_it_lost(testbed, tmp_path, monkeypatch):
    monkeypatch.setattr(tracing, "buffer_size", lambda meminfo: 0)
    text = 'topology = "single"\n' + COMMAND.format(
        then="; seq 1000 | while read n; do echo $n >/sys/kernel/tracing/trace_marker; done; exit 1"
    )
    with pytest.raises(PagecommonsError, match="status 1"):
        run_experiment(text, replace(testbed, trace=True), tmp_path)
    trace, _ = saved(tmp_path, "guest")
    kept, _, lost = counts(trace)
    assert lost > 0
    assert kept + lost == 1000
    assert trace.endswith(": 1000\n")


def test_a_host_and_a_stock_guest_inside_it(host_testbed, tmp_path):
    text = 'topology = "host"\nguests.guest1 = {memory = "128 MiB", kernel = "stock"}\n'
    testbed = replace(host_testbed, trace=True, named={"stock": build_kernel("stock")})
    run, _ = run_experiment(text + COMMAND.format(then=""), testbed, tmp_path)
    trace, samples = saved(run, "guest1")
    assert "this kernel has none of our tracepoints" in trace
    assert samples.keys() & {"read_zero", "rep_stos_alternative"}
    trace, samples = saved(run, "host")
    assert counts(trace)[0] == 0
    assert any("[kvm" in symbol for symbol in samples)
