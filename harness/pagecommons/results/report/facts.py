"""What a report says of a run in words: where it comes from, and what its names mean."""

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from pagecommons.base.units import format_size
from pagecommons.results.table import Record, number


def provenance(record: Record) -> Iterator[tuple[str, str]]:
    """Yield a heading and a line for each thing that the figures depend on."""
    experiment = record["experiment"]
    keys = ("path", "scale", "topology", "repeats", "seed", "baseline")
    yield "Experiment", _listed({key: experiment.get(key) for key in keys})
    times = ("status", "started", "resumed", "finished")
    yield "Run", _listed({key: record.get(key) for key in times})
    for key in ("against", "harness"):
        if record.get(key):
            yield key.capitalize(), _listed(record[key])
    for kernel in (record.get("kernels") or {"": record["kernel"]}).values():
        yield "Kernel", _listed(kernel)
    yield "Accelerator", f"{record['accelerator']}, QEMU {record['qemu']}"
    for key in ("host", "nesting", "image", "packages"):
        if record.get(key):
            yield key.capitalize(), _listed(record[key])
    for case, worker in record.get("workers", {}).items():
        yield "Worker", f"case {case}: {_listed(worker)}"
    for disk in record["disks"]:
        yield (
            "Disk model",
            f"{disk['model']}{', O_DIRECT' if disk['direct'] else ''}: "
            f"{number(disk['random_read_ms'])} ms a random read, "
            f"{number(disk['sequential_mib_per_s'])} MiB/s sequential, measured in a guest",
        )
    loads = (load for setup in experiment["setups"] for load in setup["workloads"].values())
    described = (f"{e.get('kind')} {_value('', e['about'])}" for e in loads if e.get("about"))
    yield from (("Workload", line) for line in dict.fromkeys(described))


def _listed(table: Mapping[str, Any]) -> str:
    known = ((key, value) for key, value in table.items() if value is not None)
    return ", ".join(f"{key} {_value(key, value)}" for key, value in known)


def _value(key: str, value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int() if key == "memory" and value.bit_length() <= 64:
            return format_size(value)
        case float():
            return f"{value:.3g}"
        case dict():
            return f"({_listed(value)})"
        case list():
            return " and ".join(map(str, value))
    return str(value)


def descriptions(record: Record, section: str) -> dict[str, str]:
    """Return what the experiment's file says of its `cases` or its `variants`."""
    try:
        tables = tomllib.loads(record["experiment"]["text"])[section]
        return {name: str(t["description"]) for name, t in tables.items() if "description" in t}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return {}
