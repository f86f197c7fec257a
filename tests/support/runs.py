"""Stored runs with figures of a test's choosing."""

import copy
import json

from pagecommons.base import project
from pagecommons.results import store
from pagecommons.results.store import Run, Sample

RECORD = json.loads((project.root() / "tests/unit/runs/format-1/run.json").read_text())


def made_up(path, figures, edit=lambda record: None):
    """Return a run of variant `puma`, with these values by metric.  Nothing is written."""
    record = copy.deepcopy(RECORD)
    edit(record)
    samples = [
        Sample("puma-randread", "default", "puma", repeat, "borrower", metric, value, "")
        for metric, values in figures.items()
        for repeat, value in enumerate(values, start=1)
    ]
    return Run(path, record, samples)


def paced(ms):
    """Return an edit by which the host took so long over its fixed work."""

    def edit(record):
        for trial in record["trials"]:
            trial["pace_ms"] = [ms, ms]

    return edit


def write(run):
    folder = store.create_at(run.path)
    folder.update(**run.record)
    folder.add_samples(run.samples)
    return run.path
