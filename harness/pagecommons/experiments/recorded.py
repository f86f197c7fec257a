"""Resolves an experiment again from what a run recorded of it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.experiments import loader
from pagecommons.experiments.experiment import Experiment
from pagecommons.results import differences


def experiment(recorded: Mapping[str, Any]) -> Experiment:
    """Return the experiment of run.json's key of that name, whatever became of its file."""
    loads = (load for setup in recorded["setups"] for load in setup["workloads"].values())
    # What --filebench gave.
    program, *others = {load.get("program") for load in loads if load["kind"] == "filebench"} or {
        ""
    }
    given = {"filebench": {"program": program}} if program and not others else {}
    path = project.root() / recorded["path"]
    whole = loader.parse(path, recorded["text"], recorded["scale"], given)
    chosen = [(setup["case"], setup["variant"]) for setup in recorded["setups"]]
    # Earlier versions did not record the cases' own numbers, which --repeat replaces.
    assumed = whole.case_repeats if recorded["repeats"] == whole.repeats else {}
    found = replace(
        whole,
        setups=[setup for setup in whole.setups if (setup.case, setup.variant) in chosen],
        repeats=recorded["repeats"],
        case_repeats=recorded.get("case_repeats", assumed),
    )
    if len(found.setups) != len(chosen):
        raise InputError(f"the recorded text of {found.name} lacks a case or a variant of the run")
    now = json.loads(json.dumps(found.record()["experiment"]))
    if lines := [line for line, matters in differences.settings(recorded, now, chosen) if matters]:
        raise InputError(f"{found.name} no longer resolves to the run's settings: {lines[0]}")
    return found
