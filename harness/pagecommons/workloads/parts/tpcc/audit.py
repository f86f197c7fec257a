"""Checks that a TPC-C database is consistent, and holds what pgbench says it did."""

import re
from pathlib import Path

from pagecommons.workloads.parts.tpcc.log import Log
from pagecommons.workloads.parts.tpcc.population import DISTRICTS, Scale
from pagecommons.workloads.workload import WorkloadError, failure

RULES = {
    "condition 1": "a warehouse's takings are those of its districts",
    "condition 2": "a district's next order number follows its last order and last new order",
    "condition 3": "a district's new orders have consecutive numbers",
    "condition 4": "a district has as many order lines as its orders say",
    "condition 5": "an order is new exactly if it has no carrier",
    "condition 6": "an order has as many lines as it says",
    "condition 7": "an order line has a delivery date exactly if its order has a carrier",
    "condition 8": "a warehouse's takings are those in the history",
    "condition 9": "a district's takings are those in the history",
    "condition 10": "a customer's balance is what was delivered less the payments in the history",
    "condition 11": "a district's orders are new, or were loaded as delivered, or delivered since",
    "condition 12": "a customer's balance and payments add up to what was delivered",
    "stock": "what has left the stock is what was ordered",
}


def query(scale: Scale, log: Log) -> str:
    """Return psql's input."""
    variables = {"since": log.since, "loaded": scale.customers, "delivered": scale.delivered}
    settings = "".join(f"\\set {name} '{value}'\n" for name, value in variables.items())
    return settings + Path(__file__).with_suffix(".sql").read_text()


def check(output: str, log: Log) -> None:
    """Raise WorkloadError unless the rows of `query` show that all is well."""
    rows = re.findall(r"^(.+)\|([0-9]{1,18})\n", output, re.MULTILINE)
    found = {name: int(count) for name, count in rows}
    done = {
        "orders": log.counts["new_order"],
        "payments": log.counts["payment"],
        "districts served": DISTRICTS * log.counts["delivery"],
    }
    if found.keys() != RULES.keys() | done.keys():
        raise failure("psql did not finish the TPC-C consistency check", output)
    problems = [
        f"{name} fails in {found[name]} row(s): {rule}"
        for name, rule in RULES.items()
        if found[name]
    ] + [
        f"{name}: {found[name]} in the database, {count} by pgbench's log"
        for name, count in done.items()
        if found[name] != count
    ]
    if problems:
        raise WorkloadError("\n    ".join(["the TPC-C database is inconsistent:", *problems]))
