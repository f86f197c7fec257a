"""The experiments that measure a borrower: their files, the dm-cache baseline and the link."""

import re
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pagecommons.base import project
from pagecommons.base.errors import PagecommonsError
from pagecommons.experiments import loader
from pagecommons.experiments.schema import SCALES
from pagecommons.systems import dmcache, link
from pagecommons.systems.dmcache import DmCache
from pagecommons.systems.link import Link
from pagecommons.systems.puma import Puma
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads.fio import Fio

NAMES = ("puma-peers", "puma-sizes", "puma-seqread", "puma-apps", "puma-latency")
STATUS = (
    "0 956416 cache 8 21/2063 512 {used}/960 {hits} {misses} 3 1 0 {used} 0 "
    "3 metadata2 writethrough no_discard_passdown 2 migration_threshold 491520 smq 0 rw - \n"
)
WARM = STATUS.format(used=770, hits=9000, misses=800)
seeded = settings(derandomize=True, database=None, deadline=None)


def load(name, scale="quick"):
    return loader.load(loader.find(name), scale)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", NAMES)
def test_the_variants_of_a_case_have_the_same_data_and_warm_up(name, scale):
    first = {}
    for setup in load(name, scale).setups:
        work = setup.workload.settings.model_dump(exclude={"may_fit_cache"})
        found = (work, setup.guests["lender"])
        assert first.setdefault(setup.case, found) == found


@pytest.mark.parametrize("scale", SCALES)
def test_the_rivals_get_the_same_memory(scale):
    setups = {s.variant: s for s in load("puma-peers", scale).setups if s.case == "random"}
    lent = setups["puma"].systems["puma"].lend_limit
    assert setups["dmcache-nbd"].systems["dmcache"].size == lent
    assert setups["dmcache-nbd"].guests == setups["puma"].guests
    own = setups["puma"].guests["borrower"].memory
    assert setups["big-guest"].guests["borrower"].memory == own + lent


def test_a_latency_case_is_named_for_its_delay():
    for setup in load("puma-latency").setups:
        milliseconds = re.search(r"([\d.]+)ms$", setup.case)[1]
        assert setup.systems["link"].delay == pytest.approx(float(milliseconds) / 1000)


@pytest.mark.parametrize(
    ("reason", "too_weak"),
    [
        ({"puma.all_slow": 1}, {"puma.latency_pauses": 1}),
        ({"cleancache.refused_sequential": 5000}, {"cleancache.refused_sequential": 500}),
        ({"puma.lost_pages": 490}, {"puma.lost_pages": 50}),
    ],
)
def test_puma_may_have_no_hit_only_for_a_reason(reason, too_weak):
    no_hit = {"cleancache.hits": 0, "cleancache.puts": 500}
    Puma().check(no_hit | reason)
    with pytest.raises(InvalidTrialError):
        Puma().check(no_hit | too_weak)
    with pytest.raises(InvalidTrialError):
        Puma().check(dict.fromkeys(no_hit | reason, 0))


def test_dm_cache_s_status():
    expected = {"used_blocks": 770, "blocks": 960, "read_hits": 9000, "read_misses": 800}
    assert dmcache.parse_status(WARM) == expected


@pytest.mark.parametrize(
    "status",
    ["0 956416 cache Fail\n", WARM.replace("rw", "ro"), WARM.replace("- ", "needs_check ")],
)
def test_a_broken_cache_is_quoted(status):
    with pytest.raises(PagecommonsError, match=r"not working.*956416"):
        dmcache.parse_status(status)


@seeded
@given(st.data(), st.text(max_size=3))
@pytest.mark.parametrize(
    ("parse", "whole"),
    [(dmcache.parse_status, WARM), (link.parse, "exchanges 4000 microseconds 1000200\n")],
    ids=["dmcache", "link"],
)
def test_damaged_output_gives_a_message_or_counters(parse, whole, data, noise):
    at = data.draw(st.integers(0, len(whole) - 1))
    with pytest.raises(PagecommonsError):
        parse(whole[:at])
    with suppress(PagecommonsError):
        assert min(parse(whole[:at] + noise + whole[at + 1 :]).values()) >= 0


def borrower(needed, *statuses):
    """A cluster whose cache goes through these (used, hits, misses)."""
    lines = (STATUS.format(used=u, hits=h, misses=m) for u, h, m in statuses)

    def run(argv, **_):
        return SimpleNamespace(stdout=next(lines) if argv[0] == "dmsetup" else f"{needed}\n")

    return {"borrower": SimpleNamespace(run=run)}


def test_dm_cache_is_measured_once_no_block_misses():
    cache, counted = DmCache(size="240M"), {}
    warming = [(0, 0, 0), (60, 0, 100), (100, 60, 140), (100, 160, 140)]
    with cache.measuring(borrower(100, *warming, (101, 259, 141)), counted):
        pass
    cache.check(counted)
    assert cache.metrics(counted, 1) == {"dmcache_hit_pct": 99}
    with pytest.raises(InvalidTrialError, match="served no read"):
        cache.check({"dmcache.read_hits": 0, "dmcache.read_misses": 5})


@pytest.mark.parametrize(("needed", "message"), [(1000, "take 250 MiB"), (100, "40 of 100 blocks")])
def test_a_cache_that_stays_cold_is_invalid(needed, message):
    cluster = borrower(needed, *((60, 60 * n, 40 * n) for n in range(10)))
    with (
        pytest.raises(InvalidTrialError, match=message),
        DmCache(size="240M").measuring(cluster, {}),
    ):
        pass


def test_the_probe_of_the_link_on_loopback(tmp_path):
    program, source = tmp_path / "exchange", project.root() / "vm-images/tools/exchange.c"
    subprocess.run(["gcc", "-Wall", "-Werror", "-o", program, source], check=True)
    # Bound and not listening: that keeps the port ours, and lets the server have it.
    with socket.socket() as ours:
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        ours.bind(("127.0.0.1", 0))
        where = list(map(str, ours.getsockname()))
        with subprocess.Popen(["timeout", "60", program, "answer", *where]) as server:
            counted = link.parse(subprocess.check_output([program, "ask", *where, "20"], text=True))
    assert server.returncode == 0
    rtt = Link.metrics(counted, 1)["link_rtt_us"]
    assert rtt * counted["link.exchanges"] == pytest.approx(counted["link.elapsed_us"])


def test_a_scan_has_one_reader():
    with pytest.raises(ValidationError, match="must be 1 for a scan"):
        Fio(file_size="1M", duration="1 s", pattern="sequential", readers=2)


def test_the_progress_of_several_readers_is_summed():
    result = (Path(__file__).parent / "fio/complete.txt").read_text()
    logs = "1000, 1500, 0, 0, 0\n2001, 9, 0, 0, 0\n1000, 2500, 0, 0, 0\n2001, 9, 0, 0, 0\n"
    outcome = Fio(file_size="256M", duration="2 s", readers=2).parse(result + logs)
    assert outcome.progress == [(1, 4000), (2.001, outcome.ops)]
