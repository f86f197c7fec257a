"""The commands that a night and its workflow give exist, with their flags."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import yaml
from invoke.parser import Parser

from pagecommons import tasks
from pagecommons.base import project
from pagecommons.nightly import plan
from pagecommons.nightly.night import EXIT_CODES
from pagecommons.tasks.common import prechecks
from support.nights import Nights

WORKFLOW = yaml.safe_load((project.root() / ".github/workflows/nightly.yml").read_text())
JOB = WORKFLOW["jobs"]["nightly"]
SCRIPTS = {step["name"]: step["run"] for step in JOB["steps"] if "run" in step}


def parse(words):
    (context,) = Parser(tasks.collection().to_contexts()).parse_argv(list(words))
    return context.name, context.as_kwargs


def shell(name, folder, **variables):
    environment = {**os.environ, **{key: str(value) for key, value in variables.items()}}
    argv = ["bash", "-eo", "pipefail", "-c", SCRIPTS[name]]
    return subprocess.run(argv, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("scale", ["smoke", "quick"])
def test_each_step_is_a_command_that_parses(tmp_path, scale):
    chosen = ("idle-overhead:reclaim", "puma-randread")
    steps = plan.make(plan.Options(scale, "kvm", experiments=chosen)).steps
    given = {}
    for step in (*steps, plan.UNIT_TESTS):
        name, given[step.name] = parse(step.command(tmp_path))
        if name in ("test", "mutants") or (name, step.name) == ("soak", "pair"):
            prechecks[name](**given[step.name])
    assert [step.name for step in steps if step.stage == "build"] == ["perf", "debug", "stock"]
    assert given["puma-randread:default"]["accel"] == "kvm"
    assert given["idle-overhead:reclaim"]["accel"] == "tcg", "it counts instructions"
    assert given["idle-overhead:reclaim"]["case"] == "reclaim"


def test_the_mutants_of_a_smoke_night_have_tests():
    text = "".join(map(Path.read_text, (project.root() / "tests/vm").glob("test_*.py")))
    marks = " ".join(re.findall(r"mark\.catches\((.*)\)", text))
    assert [guard for guard in plan.SMOKE_GUARDS if f'"{guard}"' not in marks] == []


def test_the_workflows_commands_parse_and_its_budget_fits_the_job():
    lines = re.findall(r"\./invoke --no-install ([^|\n]*)", "\n".join(SCRIPTS.values()))
    given = dict(parse(shlex.split(line)) for line in lines)
    assert list(given) == ["baseline.accept", "clean", "nightly"]
    assert given["nightly"]["accel"] == "kvm"
    assert float(given["nightly"]["budget"]) * 60 < JOB["timeout-minutes"]
    # YAML reads the key `on` as true.
    assert set(WORKFLOW[True]) == {"schedule", "workflow_dispatch"}


@pytest.mark.parametrize(("verdict", "code"), EXIT_CODES.items())
def test_the_workflow_names_each_exit_code_and_passes_it_on(tmp_path, verdict, code):
    (tmp_path / "invoke").write_text(f"#!/bin/sh\nexit {code}\n")
    (tmp_path / "invoke").chmod(0o755)
    done = shell("Run the night", tmp_path)
    assert done.returncode == code
    assert re.findall("title=(.*)::", done.stdout) == ([verdict.capitalize()] if code else [])


@pytest.mark.parametrize("tonights", [True, False])
def test_the_workflow_publishes_no_earlier_nights_reports(tmp_path, monkeypatch, capsys, tonights):
    nights = Nights(tmp_path, monkeypatch, capsys)
    nights.measure("--experiment", "three:a")
    (tmp_path / "began").touch()
    os.utime(tmp_path / "began" if tonights else nights.path / "latest/night.json", (0, 0))
    places = {"RUNNER_TEMP": tmp_path, "GITHUB_STEP_SUMMARY": tmp_path / "shown"}
    assert shell("Gather the reports", tmp_path, HISTORY=nights.path, **places).returncode == 0
    for name in ("shown", "night/junit.xml", "night/trend.html", "night/build/perf/log.txt"):
        assert (tmp_path / name).is_file() == tonights
