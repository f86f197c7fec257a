"""TPC-H's data and reference answers, and its checks on output saved from guests."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pagecommons.base import process
from pagecommons.workloads import tpch
from pagecommons.workloads.parts.rounds import completed
from pagecommons.workloads.parts.tpch import kit
from pagecommons.workloads.parts.tpch.answer import Answer
from pagecommons.workloads.tpch import Tpch
from pagecommons.workloads.workload import WorkloadError

seeded = settings(derandomize=True, database=None, deadline=None)


def saved(name):
    return (Path(__file__).parent / "tpch" / f"{name}.txt").read_text()


def parse(output):
    return Tpch(scale_factor=0.01).parse(output)


COMPLETE = saved("complete")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with kit.generate(0.01, tmp_path_factory.mktemp("tpch")) as generated:
        yield generated


@pytest.fixture(scope="module")
def answers(made):
    return {f"q{n}": Answer.load(made.answer(n).dump()) for n in kit.QUERIES}


def test_a_complete_run():
    outcome = parse(COMPLETE)
    assert outcome.ops == 10
    assert outcome.metrics == pytest.approx(
        {
            "ops_per_s": 1.3531,
            "queries_per_hour": 4871.3,
            "latency_us": 731537,
            "latency_p50_us": 599621,
            "latency_p90_us": 922720,
            "latency_p99_us": 2228113,
        },
        rel=1e-3,
    )
    assert outcome.metrics.keys() == Tpch.METRICS.keys()
    assert outcome.progress[-1][1] == outcome.ops


@pytest.mark.parametrize(
    ("output", "quoted"),
    [
        (saved("server-killed"), "connection to server was lost"),
        (saved("no-server"), "No such file or directory"),
        ("", "no output"),
    ],
    ids=["killed", "no-server", "silence"],
)
def test_a_failed_run_is_quoted(output, quoted):
    with pytest.raises(WorkloadError, match=quoted):
        parse(output)


@seeded
@given(st.integers(0, len(COMPLETE.rstrip()) - 1))
def test_truncated_output_gives_no_result(length):
    with pytest.raises(WorkloadError):
        parse(COMPLETE[:length])


def test_the_files(made, tmp_path):
    made.export(tmp_path)
    assert {file.stem: file.read_text().count("\n") for file in tmp_path.iterdir()} == {
        "region": 5,
        "nation": 25,
        "supplier": 100,
        "customer": 1500,
        "part": 2000,
        "partsupp": 8000,
        "orders": 15_000,
        "lineitem": 60_175,
    }


@pytest.mark.parametrize("number", kit.QUERIES)
def test_a_computed_answer_is_the_built_in_one(made, number):
    computed = made.computed(number)
    printed = "".join("|".join(row) + "\n" for row in computed.rows[: computed.count])
    assert made.built_in(number).objection(printed) is None


def test_other_scale_factors_are_computed(made):
    assert replace(made, scale_factor=0.02).built_in(1) is None
    assert replace(made, scale_factor=0.02).answer(1) == made.computed(1)


def test_a_computed_answer_keeps_the_rows_that_tie_for_the_last_place(made):
    made.duck.begin()
    try:
        made.duck.execute("UPDATE lineitem SET l_extendedprice = 0")
        tied = made.computed(10)
    finally:
        made.duck.rollback()
    assert tied.count == 20 < len(tied.rows)
    assert tied.objection("\n".join("|".join(row) for row in tied.rows[-20:])) is None


@seeded
@given(st.data())
def test_any_wrong_value_or_missing_row_is_refused(answers, data):
    done = completed(COMPLETE, "psql")
    tpch.check(done, answers)
    task = data.draw(st.sampled_from(done))
    rows = [line.split("|") for line in task.output.splitlines()]
    row = rows[data.draw(st.integers(0, len(rows) - 1))]
    column = data.draw(st.integers(0, len(row) - 1))
    wrong = data.draw(st.sampled_from([None, "1" + row[column], "x", "NaN", "Infinity", "1|2"]))
    if wrong is None:
        rows.remove(row)
    else:
        row[column] = wrong
    output = "".join("|".join(row) + "\n" for row in rows)
    with pytest.raises(WorkloadError, match=f"answer to {task.name} is wrong"):
        tpch.check([replace(task, output=output)], answers)


@pytest.mark.parametrize(
    ("kind", "wanted", "found", "right"),
    [
        ("exact", "380456", "380456.00", True),
        ("exact", "167000000000.000001", "167000000000.000002", False),
        ("quotient", "0.3333333333333333", "0.33333333333333333333", True),
        ("quotient", "0.3333333333333333", "0.33333333", False),
        ("quotient", "NULL", "0", False),
        ("text", "PERU", "PERU     ", True),
        ("text", "PERU", " PERU", False),
        ("text", "13", "13.0", False),
    ],
)
def test_values(kind, wanted, found, right):
    assert (Answer([kind], [[wanted]], 1).objection(f"{found}\n") is None) == right


@pytest.mark.parametrize(
    ("names", "right"),
    [("abcd", True), ("bacd", True), ("abce", True), ("aacd", False), ("acbd", False)],
)
def test_only_rows_that_tie_may_change_places(names, right):
    values = {"a": "9", "b": "9", "c": "5", "d": "1", "e": "1"}
    answer = Answer(["text", "exact"], list(values.items()), 4, order=[1])
    output = "".join(f"{name}|{values[name]}\n" for name in names)
    assert (answer.objection(output) is None) == right
    assert (replace(answer, order=()).objection(output) is None) == (names == "abcd")


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"size": "1 MiB"}, 0.01),
        ({"size": "192 MiB"}, 0.13),
        ({"size": "4 GiB"}, 3),
        ({"size": "192 MiB", "scale_factor": 3}, 3),
    ],
)
def test_the_size_gives_the_scale_factor(keys, factor):
    assert Tpch(**keys).factor == factor


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "unless `scale_factor`"),
        ({"scale_factor": 1.4}, "whole number, such as 1"),
        ({"scale_factor": 0.012}, "such as 0.01"),
        ({"size": "1 GiB", "queries": [23]}, "less than or equal to 22"),
        ({"size": "1 GiB", "queries": []}, "at least 1 item"),
    ],
)
def test_refused_settings(keys, message):
    with pytest.raises(ValidationError, match=message):
        Tpch(**keys)


def test_duckdb_is_not_imported_until_data_are_generated():
    code = "import sys, pagecommons.workloads.tpch; print('duckdb' in sys.modules)"
    assert process.run([sys.executable, "-c", code]).stdout.strip() == "False"
