"""The applications' parsers, on output saved from guests, and their settings."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.errors import InputError
from pagecommons.base.units import GIB, MIB
from pagecommons.experiments import loader
from pagecommons.experiments.schema import SCALES
from pagecommons.workloads.blast import Blast
from pagecommons.workloads.gzip import Gzip
from pagecommons.workloads.kernbench import Kernbench
from pagecommons.workloads.mariadb import Mariadb
from pagecommons.workloads.memcached import Memcached
from pagecommons.workloads.parts import timing
from pagecommons.workloads.postmark import Postmark
from pagecommons.workloads.redis import Redis
from pagecommons.workloads.sort import Sort
from pagecommons.workloads.workload import WorkloadError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)

WORKLOADS = {
    "blast": Blast(size="7M", queries=2),
    "gzip": Gzip(size="8M"),
    "kernbench": Kernbench(targets=["lib/ctype.o", "lib/sort.o"]),
    "mariadb": Mariadb(size="2M", duration="2s"),
    "memcached": Memcached(size="4M", duration="2s"),
    "postmark": Postmark(size="8M", transactions=500),
    "redis": Redis(size="4M", requests=2000, duration="2s"),
    "sort": Sort(size="8M", buffer="2M"),
}
CASES = (
    "randomread singlestreamread webserver webproxy varmail videoserver postmark tpcc tpch blast "
    "kernbench gzip sort memcached redis mariadb"
)


def saved(name):
    return (Path(__file__).parent / "applications" / f"{name}.txt").read_bytes().decode()


@pytest.mark.parametrize(
    ("name", "ops", "seconds", "others"),
    [
        ("blast", 2, 3.99598, {"latency_p50_us": 892194, "latency_p99_us": 3085886}),
        ("gzip", 8, 1.891871, {}),
        ("kernbench", 2, 35.441319, {}),
        ("mariadb", 16, 2.1312, {"latency_us": 259400, "latency_p99_us": 559501}),
        ("memcached", 3377, 2, {"latency_us": 2376, "latency_p50_us": 2048, "get_miss_pct": 0}),
        ("postmark", 500, 1.040838, {}),
        # Between the two batches of gets, which have 847 and 855.
        ("redis", 4000, 2.047482, {"latency_us": 1184.9, "latency_p50_us": 855}),
        ("sort", 8, 1.162598, {}),
    ],
)
def test_a_complete_run(name, ops, seconds, others):
    outcome = WORKLOADS[name].parse(saved(name))
    assert outcome.ops == ops
    assert outcome.metrics.keys() == WORKLOADS[name].declared.keys()
    expected = {"ops_per_s": ops / seconds, **others}
    assert {key: outcome.metrics[key] for key in expected} == pytest.approx(expected)
    times, counts = zip(*outcome.progress, strict=True)
    assert (list(times), list(counts)) == (sorted(times), sorted(counts))
    assert outcome.progress[-1] == pytest.approx((seconds, ops))


@pytest.mark.parametrize(
    ("name", "quoted"),
    [
        ("kernbench-error", "lib/ctype.c:39:1: error"),
        ("mariadb-server-killed", "Lost connection to server"),
        ("memcached-interrupted", "SIGINT handled"),
        ("postmark-files-missing", "Postmark reported an error"),
        ("postmark-killed", "Postmark ended early"),
        ("redis-server-killed", "Error: "),
    ],
)
def test_a_failed_run_is_quoted(name, quoted):
    with pytest.raises(WorkloadError, match=quoted):
        WORKLOADS[name.partition("-")[0]].parse(saved(name))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("memcached", "verify_failed: 0", "verify_failed: 1", "values that it was not given"),
        ("memcached", "Run time: 2.0s", "Run time: 1.0s", "stopped after 1 s of 2"),
        ("mariadb", "2.1312s", "0.5s", "stopped after 0.5 s of 2"),
        ("postmark", "494 deleted", "493 deleted", "all of its files"),
        ("postmark", "256 read", "2 read", "did not do 500 transactions"),
        ("redis", "1800 requests completed", "17 requests completed", "no whole result"),
        ("kernbench", "  CC  ", "  AR  ", "compiled nothing"),
    ],
)
def test_a_well_formed_but_wrong_result_is_refused(name, old, new, message):
    assert old in saved(name)
    with pytest.raises(WorkloadError, match=message):
        WORKLOADS[name].parse(saved(name).replace(old, new))


@pytest.mark.parametrize("name", WORKLOADS)
@seeded
@given(data=st.data())
def test_truncated_output_gives_no_result(name, data):
    text = saved(name)
    last = {"mariadb": "Threads fairness", "postmark": "written"}.get(name, text[-2:])
    with pytest.raises(WorkloadError):
        WORKLOADS[name].parse(text[: data.draw(st.integers(0, text.rindex(last)))])


@pytest.mark.parametrize("name", WORKLOADS)
@seeded
@given(data=st.data(), word=st.sampled_from(["", "0", "-1", "nan", "9" * 400, "\n", "#end"]))
def test_damaged_output_gives_a_message_or_a_usable_result(name, data, word):
    words = saved(name).split(" ")
    numbers = [index for index, each in enumerate(words) if each[:1].isdigit()]
    words[data.draw(st.sampled_from(numbers))] = word
    with suppress(WorkloadError):
        outcome = WORKLOADS[name].parse(" ".join(words))
        assert outcome.ops > 0
        assert outcome.metrics["ops_per_s"] > 0


@seeded
@given(st.lists(st.integers(1, 50), min_size=1))
def test_percentiles_of_a_histogram_are_those_of_its_values(values):
    ranked = timing.percentiles((value, 1) for value in values)
    assert ranked.items() <= timing.latencies(values).items()


@pytest.mark.parametrize("scale", SCALES)
def test_the_workloads_experiment_has_every_case(scale):
    experiment = loader.load(loader.find("workloads"), scale)
    assert (experiment.cases, experiment.variants) == (CASES.split(), ["off"])


@pytest.mark.parametrize("size", [MIB, 13 * MIB, 14 * MIB, 192 * MIB, 3 * GIB])
def test_blast_scans_at_least_its_size(size):
    assert size <= Blast(size=f"{size}B").working_set < size + 80 * MIB


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("blast = {}", "blast.size: is required, unless database"),
        ('blast.database = "nt"', "/nt.nsq or .psq"),
        ('kernbench.targets = ["mm; reboot"]', "kernbench.targets[1]: 'mm; reboot' is not"),
        ('sort.size = "8M"', "sort.buffer: must be less than size"),
        ('postmark = {size = "1M", transactions = 100}', "size: must hold at least 100 files"),
        ('mariadb = {size = "1M", duration = "1s", mix = "readonly"}', "mean 'read-only'?"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, table, message):
    (tmp_path / "mine.toml").write_text(f"workloads.{table}")
    with pytest.raises(InputError) as caught:
        loader.load(tmp_path / "mine.toml", "quick")
    assert message in str(caught.value)
