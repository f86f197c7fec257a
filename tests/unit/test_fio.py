"""fio's parser, on output saved from guests."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base.units import MIB
from pagecommons.workloads import workload
from pagecommons.workloads.fio import Fio, parse_reads
from pagecommons.workloads.workload import WorkloadError


def saved(name):
    return (Path(__file__).parent / "fio" / f"{name}.txt").read_text()


def parse(output, duration="2 s"):
    return Fio(file_size="256M", duration=duration).parse(output)


COMPLETE = saved("complete")
seeded = settings(derandomize=True, database=None, deadline=None)


def test_a_complete_run():
    outcome = parse(COMPLETE)
    assert outcome.ops == 8778
    assert outcome.metrics == pytest.approx(
        {"ops_per_s": 4386.8066, "latency_us": 218.4653, "latency_p99_us": 995.328}
    )
    assert outcome.metrics.keys() == Fio.METRICS.keys()


def test_several_jobs():
    assert [job.bytes // MIB for job in parse_reads(saved("warm"))] == [256, 256, 64]


@pytest.mark.parametrize(
    ("output", "quoted"),
    [
        (saved("terminated"), "fio: terminating on signal 15"),
        (saved("missing-file"), "No such file or directory"),
        (saved("io-error"), "error=Invalid argument"),
        ("Segmentation fault\n", "Segmentation fault"),
        ("", "no output"),
        ('{"jobs": []}', "ran no job"),
    ],
    ids=["terminated", "missing-file", "io-error", "crash", "silence", "no-job"],
)
def test_a_failed_run_is_quoted(output, quoted):
    with pytest.raises(WorkloadError, match=quoted):
        parse(output, "30 s")


@seeded
@given(st.integers(0, COMPLETE.rindex("}")))
def test_truncated_output_gives_no_result(length):
    with pytest.raises(WorkloadError):
        parse(COMPLETE[:length])


@seeded
@given(st.integers(25, 75), st.sampled_from(["null", '"x"', "[]", "{}", "-1", "0", None]))
def test_damaged_output_gives_a_message_or_a_usable_result(number, value):
    lines = COMPLETE.splitlines()
    lines[number] = "" if value is None else f"{lines[number].partition(':')[0]}: {value},"
    with suppress(WorkloadError):
        assert parse("\n".join(lines)).ops > 0


def test_every_workload_yields_throughput():
    assert workload.available()["fio"] is Fio
    assert all("ops_per_s" in kind.METRICS for kind in workload.available().values())
