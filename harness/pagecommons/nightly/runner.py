"""Runs a night: each step in turn, whatever came of the one before."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pagecommons.base import junit, process, project, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.nightly import blame, budget, child, judge, owned, plan, reports
from pagecommons.nightly.history import History
from pagecommons.nightly.night import STAGES, TROUBLES, UNFINISHED, Entry, Night
from pagecommons.nightly.plan import HOUR_S, Plan, Step
from pagecommons.proof import soak_report
from pagecommons.results import store

# A step is begun only with this much more time than it last took.
_MARGIN = 1.1


def run(asked: Plan, history: History) -> Night:
    """Add a night to a history.  Its reports are written however it ends."""
    _close_killed(history)
    return _Runner(asked, history).run()


def _close_killed(history: History) -> None:
    """Finish the nights that were killed.  A damaged one shows here, before any work."""
    for number in history.numbers():
        night = history.load(number)
        if night.state == "running":
            night.state = "interrupted"
            reports.write(history, night)
        if not owned.is_sealed(history.folder(number)):
            owned.seal(history.folder(number))


class _Runner:
    def __init__(self, asked: Plan, history: History) -> None:
        self._options = options = asked.options
        self._history = history
        self._began = time.monotonic()
        self._end = self._began + (options.budget_hours or math.inf) * HOUR_S
        self._steps = [(step, Entry(stage=step.stage, name=step.name)) for step in asked.steps]
        self._runs: list[store.Run] = []
        self._night = Night(
            number=history.new_number(),
            started=store.now(),
            commit=_commit(),
            scale=options.scale,
            accel=options.accel,
            repeats=options.repeats,
            budget_hours=options.budget_hours,
            stages=[stage for stage in STAGES if stage in options.stages],
            omitted=list(asked.omitted),
            entries=[entry for _, entry in self._steps],
        )
        self._folder = history.folder(self._night.number)

    def run(self) -> Night:
        night = self._night
        self._save()
        self._history.point_to(night)
        ui.say(f"Night {night.number} goes to {self._folder}")
        try:
            if problems := self._work():
                self._give_up(problems)
            night.state = "complete"
        finally:
            if night.state == "running":
                night.state = "interrupted"
            self._recall_troubles()
            self._save()
            owned.seal(self._folder)
            if self._options.keep and night.state == "complete":
                self._history.prune(self._options.keep)
            reports.write_trend(self._history)
        return night

    def _save(self) -> None:
        self._night.seconds = round(time.monotonic() - self._began, 1)
        reports.write(self._history, self._night)

    def _problems(self) -> list[str]:
        return blame.problems(self._folder, self._options.accel, "tests" in self._night.stages)

    def _work(self) -> list[str]:
        """Run every stage, or return why this machine cannot."""
        night = self._night
        if problems := self._problems():
            return problems
        self._stage("build")
        built = [entry.name for entry in night.of("build") if entry.status == "passed"]
        if night.accel == "kvm" and built and (problems := blame.kvm_problems(built[0])):
            return problems
        for stage in night.stages:
            self._stage(stage)
        night.entries += judge.across_cases(self._runs)
        return []

    def _give_up(self, problems: Sequence[str]) -> None:
        for entry in self._night.entries:
            if entry.status == "not run":
                entry.settle("not run", "the runner is broken")
        found = Entry(stage="runner", name="the runner")
        found.settle("broken", "; ".join(problems))
        self._night.entries.insert(0, found)

    def _stage(self, stage: str) -> None:
        """Run a stage's steps, in the budget's order, until its time is up."""
        now = time.monotonic()
        end = now + budget.share(stage, self._night.stages, self._end - now)
        queue = [(step, entry) for step, entry in self._steps if step.stage == stage]
        if self._options.budget_hours:
            turns = [self._history.turn(self._night.scale, entry) for _, entry in queue]
            queue = [queue[position] for position in budget.order(turns)]
        first = True
        for position, (step, entry) in enumerate(queue):
            left = end - time.monotonic()
            # The first has all of the time, and is tried even if that was once too little.
            last = None if first or step.minutes else self._history.turn(self._night.scale, entry)
            needed = _MARGIN * last.seconds if last else 0
            if lacking := self._unbuilt(step):
                entry.settle("not run", f"there is no {lacking} kernel")
                if stage == "tests" and left > 0:
                    unit = Entry(stage=stage, name=plan.UNIT_TESTS.name)
                    self._night.entries.insert(self._night.entries.index(entry), unit)
                    self._take(plan.UNIT_TESTS, unit, end, left)
            elif left <= needed:
                entry.settle("not run", "the budget had no time for it")
            else:
                seconds = self._take(step, entry, end, left / (len(queue) - position))
                # One that had only the remains of the time keeps its place.
                if stage != "build" and (first or entry.status not in UNFINISHED):
                    self._history.note_turn(self._night, entry, seconds)
                first = False

    def _unbuilt(self, step: Step) -> str:
        builds = self._night.of("build")
        return " or ".join(
            e.name for e in builds if e.name in step.kernels and e.status != "passed"
        )

    def _take(self, step: Step, entry: Entry, end: float, fair_s: float) -> float:
        """Run a step and judge it.  Return how long its command took."""
        folder = self._folder.joinpath(step.stage, *map(store.file_name, step.name.split(":", 1)))
        entry.settle("cut short", "the night was stopped")
        began, seconds = time.monotonic(), 0.0
        try:
            with ui.step(entry.title):
                self._execute(step, entry, folder, end, fair_s)
                seconds = time.monotonic() - began
                if step.stage == "experiments":
                    self._measure(step, entry, folder, end, seconds)
        except (PagecommonsError, OSError) as error:
            entry.settle("broken", str(error).partition("\n")[0], str(error))
        finally:
            entry.seconds = round(time.monotonic() - began, 1)
        ui.say(f"{entry.title}: {entry.status}{entry.message and f': {entry.message}'}")
        self._save()
        return round(seconds, 1)

    def _execute(
        self, step: Step, entry: Entry, folder: Path, end: float, fair_s: float = math.inf
    ) -> None:
        """Run a step's command, and settle the entry by how that ended."""
        log, results = folder / "log.txt", folder / plan.JUNIT
        entry.command, entry.log = step.command(folder, fair_s), self._relative(log)
        if step.stage in ("tests", "mutants"):
            entry.junit = self._relative(results)
        self._save()
        left = end - time.monotonic()
        status = child.run(entry.command, step.environment, log, min(left, step.limit_s))
        cases = reports.cases_of(self._folder, entry)
        failures = [f"{c.group}: {c.name}: {c.message}" for c in cases if c.failed]
        failures += _soak_failures(folder / plan.OUT) if step.minutes else []
        if status == 0:
            entry.settle("passed", _gist(entry, cases))
        elif status is None and left > step.limit_s:
            hours = f"{step.limit_s / HOUR_S:g}"
            entry.settle("failed", f"it had not ended after {hours} h", child.last_words(log))
        elif status is None and not failures:
            entry.settle("cut short", "its time in the budget ran out", _gist(entry, cases))
        elif status is None:
            entry.settle("failed", "it had failed when its time ran out", _listed(failures))
        else:
            said = child.last_words(log) if status < 128 else f"ended by signal {status - 128}"
            broken = blame.is_the_runners(step.stage, status, said, cases)
            details = _listed(failures) if any(case.failed for case in cases) else said
            entry.settle("broken" if broken else "failed", said.partition("\n")[0], details)
        if entry.status == "failed" and (problems := self._problems()):
            entry.settle("broken", "; ".join(problems), f"{entry.message}\n{entry.details}")

    def _measure(self, step: Step, entry: Entry, folder: Path, end: float, seconds: float) -> None:
        """Note a case's figures, and set them against the baseline or make them the first one."""
        if entry.status != "passed":
            # A run that missed a target still has figures.
            with suppress(InputError):
                if (run := store.load(folder / plan.OUT)).record["status"] == "complete":
                    entry.figures = judge.figures(run)
            return
        entry.settle("cut short", "the night was stopped")
        run = store.load(folder / plan.OUT)
        entry.figures, entry.run = judge.figures(run), self._relative(run.path)
        self._runs.append(run)
        accepted = self._history.baseline(self._night.scale, step.name)
        if accepted is None:
            self._history.accept(self._night, entry)
            entry.settle("passed", "it had no baseline, and this run has become that")
            return
        entry.baseline = accepted[0]
        try:
            base = store.load(accepted[1])
        except InputError as error:
            remedy = f"`{project.name()} baseline.accept` replaces it"
            raise InputError(f"the baseline is damaged, and {remedy}: {error}") from None
        second = Entry(stage=step.stage, name=step.name)

        def again() -> store.Run | None:
            if end - time.monotonic() > _MARGIN * seconds:
                ui.say(f"{entry.title} looks worse than its baseline, and runs again")
                self._execute(step, second, folder / "again", end)
            return store.load(folder / "again" / plan.OUT) if second.status == "passed" else None

        cases = sum(each.stage == "experiments" for each, _ in self._steps)
        judge.against(entry, base, run, cases, again)
        if second.status in TROUBLES:
            entry.settle(second.status, f"in its second run: {second.message}", second.details)
            entry.log, entry.run = second.log, None

    def _recall_troubles(self) -> None:
        """Keep a night from passing only because it left out a step that was in trouble."""
        for entry in self._night.entries:
            turn = self._history.turn(self._night.scale, entry)
            if entry.status in UNFINISHED and turn and turn.status in TROUBLES:
                entry.unsettled = f"{turn.status} in night {turn.night}"

    def _relative(self, path: Path) -> str:
        return str(path.relative_to(self._folder))


def _gist(entry: Entry, cases: Sequence[junit.Case]) -> str:
    if entry.stage == "soak":
        words = dict(zip(entry.command, entry.command[1:], strict=False))
        return f"{words['--minutes']} min on {words['--filesystem'].replace(',', ' and on ')}"
    passed = sum(case.result == "passed" for case in cases)
    skipped = sum(case.result == "skipped" for case in cases)
    done = f"{passed} {'caught' if entry.stage == 'mutants' else 'passed'}"
    return (f"{done}, {skipped} skipped" if skipped else done) if cases else ""


def _listed(failures: Sequence[str], most: int = 20) -> str:
    lines = [failure.partition("\n")[0][:300] for failure in failures[:most]]
    return "\n".join([*lines, *([f"and {len(failures) - most} more"] if failures[most:] else [])])


def _soak_failures(folder: Path) -> list[str]:
    """Return what a soak had found, even if it was stopped in a later file system."""
    with suppress(OSError, ValueError):
        results = json.loads((folder / soak_report.FILE).read_bytes())["results"]
        ended = (result for result in results if result["status"] == "failed")
        return [f"on {r['file_system']}: {failure}" for r in ended for failure in r["failures"]]
    return []


def _commit() -> str | None:
    if process.find("git") and (project.root() / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
        return process.run(describe, cwd=project.root(), check=False).stdout.strip() or None
    return (project.release()["commit"] or "")[:12] or None
