"""The parsers of both Filebench engines, on output saved from guests."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.workloads.filebench import Filebench
from pagecommons.workloads.workload import WorkloadError

SAVED = Path(__file__).parent / "filebench"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

# The settings of the runs that were saved whole.
WHOLE = {
    "built-in": {"real": False},
    "1.5-warm": {"warmup": "1 s", "duration": "3 s"},
    "1.4.9.1-warm": {"warmup": "1 s", "duration": "3 s"},
    "1.5-finished": {"file": "beyond.f"},
}


def saved(name):
    return (SAVED / f"{name}.txt").read_text()


@pytest.fixture(scope="module")
def workload(tmp_path_factory):
    program = tmp_path_factory.mktemp("bin") / "filebench"
    program.write_bytes(b"\x7fELF\x02\x01" + bytes(12) + b"\x3e\x00IO Summary: NO VALID RESULTS")

    def workload(real=True, file="mine.f", **keys):
        return Filebench(file=str(SAVED / file), program=str(program) if real else None, **keys)

    return workload


@pytest.fixture(scope="module")
def whole(workload):
    return {name: workload(**keys) for name, keys in WHOLE.items()}


def test_the_built_in_engine(whole):
    outcome = whole["built-in"].parse(saved("built-in"))
    assert outcome.ops == 27388
    assert outcome.metrics.keys() == whole["built-in"].declared.keys()
    assert outcome.metrics["ops_per_s"] == pytest.approx(27388 / 2.006281790)
    assert outcome.metrics["createfile_pct"] == pytest.approx(100 * 2796 / 27388)
    assert [round(seconds) for seconds, _ in outcome.progress] == [1, 2]


def test_a_measurement_of_1_5_leaves_out_the_warm_up(whole):
    outcome = whole["1.5-warm"].parse(saved("1.5-warm"))
    assert [ops + 9885 for _, ops in outcome.progress] == [14267, 22535, 29616]
    assert outcome.ops == 29616 - 9885
    assert outcome.metrics.keys() == whole["1.5-warm"].declared.keys()
    seconds = 29616 / 5900.924 - 9885 / 4920.486
    assert outcome.metrics["ops_per_s"] == pytest.approx(outcome.ops / seconds)
    busy_us = 29616 * 622 - 9885 * 746
    assert outcome.metrics["latency_us"] == pytest.approx(busy_us / outcome.ops, rel=0.01)
    assert outcome.metrics["mib_per_s"] == pytest.approx(17.4, abs=0.05)
    assert outcome.metrics["latency_p50_us"] == 2**16 / 1000


def test_1_4_9_has_another_summary_and_no_percentiles(whole):
    outcome = whole["1.4.9.1-warm"].parse(saved("1.4.9.1-warm"))
    assert [ops + 175 for _, ops in outcome.progress] == [431, 1393, 2127]
    assert outcome.metrics["ops_per_s"] == pytest.approx(1952 / (2127 / 424.278 - 175 / 87.225))
    assert "latency_us" in outcome.metrics and "latency_p50_us" not in outcome.metrics


def test_a_run_may_end_early_if_its_mode_says_so(whole):
    outcome = whole["1.5-finished"].parse(saved("1.5-finished"))
    assert outcome.ops == 400
    assert outcome.metrics["ops_per_s"] == pytest.approx(399.609)
    shares = {name: value for name, value in outcome.metrics.items() if name.endswith("_pct")}
    assert list(shares.values()) == [25] * 4


@pytest.mark.parametrize(
    ("keys", "output", "quoted"),
    [
        ({"real": False}, saved("built-in-failed"), "the file is smaller than iosize"),
        ({"real": False, "duration": "9 s"}, saved("built-in"), r"stopped after 2\.\d+ s of 9"),
        ({"real": False}, saved("built-in").replace("flowop stat", ""), "do not add up"),
        ({"real": False}, "total 2000000000 ns 0 ops\n", "completed no operation"),
        ({"real": False}, "", "no output"),
        ({}, saved("1.5-invalid"), "NO VALID RESULTS"),
        ({"file": "beyond.f"}, saved("1.5-starved"), "could not obtain a file"),
        ({"file": "beyond.f"}, saved("1.4.9.1-starved"), "could not obtain a file"),
        ({"duration": "6 s"}, saved("1.5-warm") + "Killed\n#ended 137\n", "(?s)of 6:.*Killed"),
        ({"file": "beyond.f"}, saved("1.5-warm"), "do not add up"),
        ({}, "Segmentation fault\n#ended 139\n", "Segmentation fault"),
        ({}, "", "no output"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_failed_run_is_quoted(workload, keys, output, quoted):
    with pytest.raises(WorkloadError, match=quoted):
        workload(**keys).parse(output)


@pytest.mark.parametrize("name", WHOLE)
@seeded
@given(data=st.data())
def test_truncated_output_gives_no_result(whole, name, data):
    output = saved(name)
    length = len(output) - data.draw(st.integers(1, len(output)))
    with pytest.raises(WorkloadError):
        whole[name].parse(output[:length])


@pytest.mark.parametrize("name", WHOLE)
@seeded
@given(data=st.data(), word=st.sampled_from(["", "0", "0.000", "0ops", "nan", "-1", "9" * 40]))
def test_damaged_output_gives_a_message_or_a_usable_result(whole, name, data, word):
    lines = saved(name).split("\n")
    number = data.draw(st.integers(0, len(lines) - 1))
    words = lines[number].split()[:12] or [""]
    lines[number] = lines[number].replace(data.draw(st.sampled_from(words)), word, 1)
    with suppress(WorkloadError):
        outcome = whole[name].parse("\n".join(lines))
        assert outcome.ops > 0 and outcome.metrics["ops_per_s"] > 0
