"""TPC-C's rows and inputs, and its parsers on output saved from guests."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pagecommons.workloads.parts.tpcc import audit, log, population, terminal
from pagecommons.workloads.parts.tpcc.population import SURNAME_C_LOAD, Dice, Scale
from pagecommons.workloads.parts.tpcc.terminal import Shifts
from pagecommons.workloads.tpcc import Tpcc
from pagecommons.workloads.workload import WorkloadError

seeded = settings(derandomize=True, database=None, deadline=None)


def saved(name):
    return (Path(__file__).parent / "tpcc" / f"{name}.txt").read_text()


def parse(output):
    return Tpcc(warehouses=2, duration="3 s").parse(output)


COMPLETE, AUDIT = saved("complete"), saved("audit")


def test_a_complete_run():
    outcome = parse(COMPLETE)
    assert outcome.ops == 40
    assert outcome.metrics == pytest.approx(
        {
            "ops_per_s": 13.029,
            "new_orders_per_min": 371.32,
            "latency_us": 151791,
            "latency_p50_us": 96582,
            "latency_p90_us": 273563,
            "latency_p99_us": 908344,
            "new_order_p90_us": 287957,
            "new_order_pct": 47.5,
            "payment_pct": 40,
            "order_status_pct": 5,
            "delivery_pct": 2.5,
            "stock_level_pct": 5,
            "rollback_pct": 0,
        },
        rel=1e-3,
    )
    assert outcome.metrics.keys() == Tpcc.METRICS.keys()
    assert outcome.progress[-1] == (pytest.approx(outcome.ops / outcome.metrics["ops_per_s"]), 40)


def test_a_rollback_counts_as_a_new_order():
    metrics = parse(re.sub(r"(?m)^(\d+ \d+ \d+) 0 ", r"\1 1 ", COMPLETE, count=1)).metrics
    assert metrics == {**parse(COMPLETE).metrics, "rollback_pct": 100 / 19}


def test_the_log_agrees_with_the_summary():
    counts = re.findall(r"^SQL script \d: (\w+)\.sql\n.*\n - (\d+) transactions", COMPLETE, re.M)
    assert log.read(COMPLETE).counts == Counter({kind: int(count) for kind, count in counts})


@pytest.mark.parametrize(
    ("output", "quoted"),
    [
        (saved("server-killed"), "Run was aborted"),
        (saved("sql-error"), "query returned no rows"),
        (saved("no-server"), "No such file or directory"),
        (saved("terminated"), "(?s)did not finish.*Terminated"),
        (COMPLETE.replace("failed transactions: 0", "failed transactions: 2"), "2 of pgbench's"),
        (re.sub(r"(?m)^0 1 .*\n", "", COMPLETE), r"logged \d+ transactions of"),
        (re.sub(r"(?m)^(\d+ \d+ \d+) [01] ", r"\1 2 ", COMPLETE), "none .* was a new order"),
        ("", "no output"),
    ],
    ids=["killed", "sql", "no-server", "terminated", "deadlock", "gap", "no-order", "silence"],
)
def test_a_failed_run_is_quoted(output, quoted):
    with pytest.raises(WorkloadError, match=quoted):
        parse(output)


@seeded
@given(st.integers(0, COMPLETE.index("\nSQL script 1")))
def test_truncated_output_gives_no_result(length):
    with pytest.raises(WorkloadError):
        parse(COMPLETE[:length])


@seeded
@given(st.integers(0, len(COMPLETE)), st.text("0123456789 -\nx", max_size=30))
def test_damaged_output_gives_a_message_or_a_usable_result(position, text):
    with suppress(WorkloadError):
        assert parse(COMPLETE[:position] + text + COMPLETE[position + 1 :]).metrics["ops_per_s"] > 0


@pytest.mark.parametrize("row", AUDIT.splitlines())
def test_every_row_of_the_audit_counts(row):
    run = log.read(COMPLETE)
    audit.check(AUDIT, run)
    name, count = row.split("|")
    with pytest.raises(WorkloadError, match=f"inconsistent:\n    {name}[ :][^\n]*$"):
        audit.check(AUDIT.replace(row, f"{name}|{int(count) + 1}"), run)


@seeded
@given(st.integers(0, len(AUDIT) - 1))
def test_a_truncated_audit_passes_nothing(length):
    with pytest.raises(WorkloadError, match="did not finish"):
        audit.check(AUDIT[:length], log.read(COMPLETE))


@pytest.mark.parametrize(
    ("keys", "scale"),
    [
        ({"size": "1 MiB"}, Scale(1)),
        ({"size": "200 MiB"}, Scale(2)),
        ({"size": "20 MiB", "shrink": 10}, Scale(2, 10)),
        ({"size": "200 MiB", "warehouses": 40}, Scale(40)),
    ],
)
def test_the_size_gives_the_warehouses(keys, scale):
    assert Tpcc(duration="1 s", **keys).scale == scale


def test_a_size_is_required():
    with pytest.raises(ValidationError, match="unless `warehouses`"):
        Tpcc(duration="1 s")


def test_only_the_data_decide_the_cache_key():
    def key(**keys):
        return Tpcc(**{"warehouses": 2, "duration": "1 s", **keys}).data_key

    assert key() == key(duration="1 h", clients=9, buffer_pool="1 GiB")
    assert len({key(), key(warehouses=3), key(shrink=2)}) == 3


def tables(scale, seed=1):
    """Return each table's rows, as dictionaries with the schema's column names."""
    schema = Path(population.__file__).with_name("schema.sql").read_text()
    columns = {
        name: re.findall(r"(\w+_\w+) [a-z]", body)
        for name, body in re.findall(r"CREATE TABLE (\w+) \((.*?)\);", schema, re.DOTALL)
    }
    found = defaultdict(list)
    for table, row in population.rows(scale, seed):
        found[table].append(dict(zip(columns[table], row, strict=True)))
    return found


def test_the_specified_cardinalities():
    scale = Scale(1)
    assert (scale.items, scale.customers) == (100_000, 3000)
    assert (scale.surnames, scale.delivered) == (1000, 2100)


def test_the_rows():
    found = tables(Scale(2, shrink=20))
    lines = [order["o_ol_cnt"] for order in found["orders"]]
    assert set(lines) == set(range(5, 16))
    assert {table: len(rows) for table, rows in found.items()} == {
        "item": 5000,
        "warehouse": 2,
        "stock": 10_000,
        "district": 20,
        "customer": 3000,
        "history": 3000,
        "orders": 3000,
        "new_order": 900,
        "order_line": sum(lines),
    }
    assert sum("ORIGINAL" in row["i_data"] for row in found["item"]) == 500
    assert sum("ORIGINAL" in row["s_data"] for row in found["stock"]) == 1000
    assert sum(row["c_credit"] == "BC" for row in found["customer"]) == 300
    assert {len(row["s_data"]) for row in found["stock"]} == set(range(26, 51))
    assert len({(o["o_w_id"], o["o_d_id"], o["o_c_id"]) for o in found["orders"]}) == 3000


@settings(seeded, max_examples=8)
@given(st.integers(40, 100), st.integers(0, 2**32))
def test_every_district_has_every_surname(shrink, seed):
    """Or a terminal could ask for a customer who does not exist."""
    scale = Scale(1, shrink)
    found = {(row["c_d_id"], row["c_last"]) for row in tables(scale, seed)["customer"]}
    names = [population.surname(number) for number in range(scale.surnames)]
    assert found == {(district, name) for district in range(1, 11) for name in names}


def test_surnames():
    assert [population.surname(n) for n in (371, 40)] == ["PRICALLYOUGHT", "BARPRESBAR"]


def test_the_seed_decides_the_files(tmp_path):
    def files(seed):
        population.write(tmp_path, Scale(1, 100), seed)
        return [(tmp_path / f"{table}.csv").read_text() for table in population.TABLES]

    assert files(1) == files(1) != files(2)


def test_the_loader_skews_surnames():
    dice = Dice(1)
    drawn = Counter(dice.nurand(255, 0, 999, SURNAME_C_LOAD) for _ in range(50_000))
    # All eight low bits are set in (3/4)^8 of the draws, of which these take a quarter each.
    popular = drawn.most_common(3)
    assert {number - SURNAME_C_LOAD for number, _ in popular} == {255, 511, 767}
    assert [count / 50_000 for _, count in popular] == pytest.approx([0.75**8 * 0.256] * 3, rel=0.1)


@seeded
@given(st.integers(0, 2**32))
def test_a_run_favours_other_surnames_than_the_loader(seed):
    shift = Shifts.draw(seed).surname
    assert shift <= 255
    assert abs(shift - SURNAME_C_LOAD) in set(range(65, 120)) - {96, 112}


def inputs(kind, scale, count):
    """Return a script's variables in `count` transactions.  Its expressions are nearly Python."""
    script = terminal.scripts(scale, Shifts(surname=130, customer=5, item=7))[kind]
    text = "\n".join(f"{n} = {value}" for n, value in re.findall(r"\\set (\w+) (.*)", script))
    text = re.sub(r"CASE WHEN (.*) THEN (.*) ELSE (.*) END", r"(\2) if (\1) else (\3)", text)
    code = compile(re.sub(r":lines = ", "lines == ", text).replace(":", ""), kind, "exec")
    names = {"random": Dice(1).number}
    drawn = [{} for _ in range(count)]
    for variables in drawn:
        exec(code, names, variables)
    return drawn


def share(values):
    values = list(values)
    return sum(values) / len(values)


def test_new_orders():
    orders = inputs("new_order", Scale(3), 3000)
    lines = [(o["w"], o[f"s{n}"], o[f"i{n}"]) for o in orders for n in range(1, o["lines"] + 1)]
    assert {order["lines"] for order in orders} == set(range(5, 16))
    assert share(home != supplier for home, supplier, _ in lines) == pytest.approx(0.01, rel=0.2)
    assert {supplier for _, supplier, _ in lines} == {1, 2, 3}
    assert all(1 <= item <= 100_000 for *_, item in lines)
    # Each of an item's 13 low bits is set three times in four.
    bits = (((item - 1 - 7) % 100_000 >> n) & 1 for *_, item in lines for n in range(13))
    assert share(bits) == pytest.approx(0.75, abs=0.01)


def test_only_the_last_item_of_a_rollback_is_unknown():
    for order in inputs("rollback", Scale(1), 100):
        unknown = [n for n in range(1, 16) if order[f"i{n}"] > 100_000]
        assert unknown == [order["lines"]]


@pytest.mark.parametrize(("warehouses", "remote"), [(1, 0), (2, 0.15), (40, 0.15)])
def test_payments(warehouses, remote):
    payments = inputs("payment", Scale(warehouses), 10_000)
    assert share(p["cw"] != p["w"] for p in payments) == pytest.approx(remote, abs=0.01)
    assert share(p["c"] == 0 for p in payments) == pytest.approx(0.6, abs=0.015)
    assert {p["cw"] for p in payments} == set(range(1, warehouses + 1))


def test_the_mix():
    weights = dict(terminal.WEIGHTS)
    rollbacks = weights.pop("rollback")
    weights["new_order"] += rollbacks
    assert list(weights.values()) == [4500, 4300, 400, 400, 400]
    assert 100 * rollbacks == weights["new_order"]
