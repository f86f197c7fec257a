"""A run as one HTML page."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pagecommons.base.errors import PagecommonsError
from pagecommons.results import comparison, comparison_table, frames, page, store, table
from pagecommons.results.report import charts, curves, facts, figures, sweeps
from pagecommons.results.report.charts import Colours, Picture
from pagecommons.results.report.figures import Figure
from pagecommons.results.store import Run

FILE_NAME = "report.html"
# More lines would hide each other.
MAX_REPEATS_OVER_TIME = 5
_ROW = 3  # charts, on a wide screen

Cases = Mapping[str, Sequence[Figure]]


@dataclass(frozen=True)
class Report:
    """A page, and what is missing from it because a file of the run is damaged."""

    html: str
    problems: Sequence[str]


def render(run: Run) -> Report:
    """Return the page of a run, however it ended."""
    record, problems = run.record, list[str]()
    experiment, cases = record["experiment"], figures.by_case(run)
    variants = [*experiment["variants"], *(sample.variant for sample in run.samples)]
    colours = charts.palette(variants, experiment["baseline"])
    targets, conditions = (_judged(record.get(key, [])) for key in ("targets", "valid_if"))
    html = page.render(
        __name__,
        "report.html.j2",
        run=record,
        table=table,
        comparison_table=comparison_table,
        colours=colours,
        about={section: facts.descriptions(record, section) for section in ("cases", "variants")},
        targets=targets,
        verdicts=Counter(target["verdict"] for target in targets),
        conditions=conditions,
        text=table.render(record | {"targets": targets, "valid_if": conditions}, run.samples),
        compared=_compared(run, cases, problems) if record.get("against") else None,
        sweeps=list(_sweeps(run, cases, colours)),
        cases=[
            {
                "name": case,
                "figures": own,
                "bars": [
                    charts.bars(figure, colours) for figure in figures.headlines(own, 2 * _ROW)
                ],
                "over_time": _over_time(run, case, colours, problems),
            }
            for case, own in cases.items()
        ],
        provenance=list(facts.provenance(record)),
        problems=problems,
    )
    return Report(html, problems)


def _judged(targets: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A run judges its targets as it ends, which one that was killed never did."""
    return [{"value": None, **t, "verdict": t.get("verdict") or "not judged"} for t in targets]


def _compared(run: Run, cases: Cases, problems: list[str]) -> dict[str, Any] | None:
    try:
        base = store.load(run.path / run.record["against"]["folder"])
        found = comparison.compare(base, run)
    except PagecommonsError as error:
        problems.append(f"No comparison: {_private(error, run)}")
        return None
    drawable = defaultdict(list)
    for change in found.changes:
        if change.ratio and change.ratio > 0:
            drawable[change.key[:3]].append(change)
    pictures = [
        charts.ratios(f"{case}, {each.title}" if len(cases) > 1 else each.title, changes)
        for case, own in cases.items()
        for each in figures.essential(own)
        if (changes := drawable[case, each.vm, each.metric])
    ]
    return {"found": found, "pictures": pictures}


def _sweeps(run: Run, cases: Cases, colours: Colours) -> Iterator[dict[str, Any]]:
    setups = run.record["experiment"]["setups"]
    for sweep in sweeps.find([setup for setup in setups if setup["case"] in cases]):
        by_metric: dict[tuple[str, str], dict[str, Figure]] = defaultdict(dict)
        for case in sweep.values:
            for figure in cases[case]:
                by_metric[figure.vm, figure.metric][case] = figure
        shown = dict.fromkeys(
            (figure.vm, figure.metric)
            for case in sweep.values
            for figure in figures.headlines(cases[case], _ROW)
        )
        pictures = [charts.sweep(sweep, by_metric[key], colours) for key in shown]
        yield {"found": sweep, "pictures": pictures}


def _over_time(run: Run, case: str, colours: Colours, problems: list[str]) -> list[Picture]:
    trials, drawn = [], Counter[str]()
    for trial in run.record["trials"]:
        wanted = trial["case"] == case and trial["status"] == "complete"
        if wanted and drawn[trial["variant"]] < MAX_REPEATS_OVER_TIME:
            try:
                points = frames.trial_series(run, trial)
            except PagecommonsError as error:
                problems.append(f"Left out of the charts over time: {_private(error, run)}")
                continue
            if points is not None:
                trials.append((trial["variant"], points))
                drawn[trial["variant"]] += 1
    return [charts.over_time(plot, colours) for plot in curves.plots(trials)]


def _private(error: Exception, run: Run) -> str:
    """Return a message with paths from the run's folder, since the page will travel."""
    return str(error).replace(f"{run.path}/", "")
