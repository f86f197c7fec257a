"""Nights whose steps are stand-ins: they take no real time, and end as a test says."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

from pagecommons import tasks
from pagecommons.base import host, junit
from pagecommons.experiments import loader
from pagecommons.nightly import blame, child, runner, trend
from pagecommons.nightly.night import Night
from pagecommons.tasks.program import Executor, Program
from support import runs

EXPERIMENT = """
format = 1
description = "three cases"
topology = "single"
guests.guest.memory = "256 MiB"
workloads.fio = { pattern = "random", block_size = "4 KiB", file_size = "1 GiB", duration = "1 s" }
variants.off = {}
cases = { a = {}, b = {}, c = {} }
"""
SCATTER = (0.99, 1.0, 1.01, 0.995, 1.005)


@dataclass
class Act:
    """What one command does.  Unless it `says` an error, it passes."""

    minutes: float = 1
    says: str = ""
    status: int | None = None
    speed: float = 1000
    edit: object = None
    """Changes a run's record."""
    cases: list = field(default_factory=lambda: [junit.Case("stand_in", "test_it")])
    soak_failures: tuple = ()
    raises: BaseException | None = None


class Nights:
    """Runs commands on one history.  `script` has the next acts of each step, such as `three:a`."""

    def __init__(self, folder, monkeypatch, capsys, draw=False):
        self.path = folder / "my 'history' é"
        self.script, self.usual = defaultdict(list), defaultdict(Act)
        self.commands, self.clock = {}, 0.0
        self.ran, self.output = [], ""
        self._capsys = capsys
        self.file = folder / "three.toml"
        self.file.write_text(EXPERIMENT)
        self.built_in = {"three": self.file}
        monkeypatch.setenv("PAGECOMMONS_CACHE", str(folder / "cache"))
        monkeypatch.setattr(loader, "built_in", lambda: self.built_in)
        monkeypatch.setattr(child, "run", self._act)
        monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: self.clock))
        monkeypatch.setattr(runner, "_commit", lambda: "0123456789ab")
        monkeypatch.setattr(host, "missing", list)
        monkeypatch.setattr(blame, "_LEAST_SPACE", 0)
        if not draw:
            monkeypatch.setattr(trend, "render", lambda *_: "")

    def invoke(self, *words):
        self.ran.clear()
        status = 0
        try:
            program = Program(namespace=tasks.collection(), executor_class=Executor)
            program.run(["invoke", *map(str, words)])
        except SystemExit as end:
            status = end.code
        self.output = "".join(self._capsys.readouterr())
        return status

    def night(self, *options):
        return self.invoke("nightly", "--history", self.path, *options)

    def measure(self, *options):
        return self.night("--only", "experiments", *options)

    def accept(self, *options):
        return self.invoke("baseline.accept", "--history", self.path, *options)

    @property
    def latest(self):
        return Night.model_validate_json((self.path / "latest/night.json").read_text())

    @property
    def entries(self):
        return {entry.title: entry for entry in self.latest.entries}

    @property
    def statuses(self):
        return {title: entry.status for title, entry in self.entries.items()}

    @property
    def summary(self):
        return (self.path / "latest/summary.md").read_text()

    @property
    def xml(self):
        return {case.name: case for case in junit.read(self.path / "latest/junit.xml")}

    @property
    def measured(self):
        return "".join(name[-1] for name in self.ran if name.startswith("three:"))

    def _act(self, words, environment, log, seconds):
        flat = [part for word in words for part in word.split("=", 1)]
        given = dict(zip(flat, [*flat[1:], ""], strict=True))
        name = {
            "build": f"build {given.get('--kernel')}",
            "test": "unit" if "--unit" in words else "test",
            "soak": f"soak {given.get('--topology')}",
            "bench": f"{Path(given.get('--experiment', '')).stem}:{given.get('--case')}",
        }.get(words[0], words[0])
        self.ran.append(name)
        self.commands[name] = SimpleNamespace(words=words, given=given, environment=environment)
        act = self.script[name].pop(0) if self.script[name] else self.usual[name]
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_text(f"Working...\nerror: {act.says}\n" if act.says else "Working...\n")
        if act.raises:
            raise act.raises
        self.clock += min(act.minutes * 60, seconds)
        stopped = act.minutes * 60 > seconds
        if "--junit" in given:
            junit.write(Path(given["--junit"]), {"stand-in": act.cases})
        elif words[0] == "soak":
            found = {"file_system": "ext4", "status": "failed", "failures": act.soak_failures}
            Path(given["--out"]).mkdir()
            Path(given["--out"], "soak.json").write_text(json.dumps({"results": [found]}))
        elif words[0] == "bench" and not stopped and (not act.says or act.edit):
            self._write_run(act, given)
        return None if stopped else act.status or int(bool(act.says))

    def _write_run(self, act, given):
        figures = {
            "ops_per_s": [act.speed * each for each in SCATTER],
            "disk_reads_per_op": [0.5 * each for each in SCATTER],
        }
        runs.write(runs.made_up(Path(given["--out"]), figures, act.edit or id))
