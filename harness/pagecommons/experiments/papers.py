"""The manual's table of each paper's figures beside those of the reference run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pagecommons.base import textfile
from pagecommons.base.errors import InputError
from pagecommons.experiments import loader
from pagecommons.experiments.experiment import TARGET_SCALE
from pagecommons.results import statistics, store
from pagecommons.results import table as words
from pagecommons.results.report.charts import spread
from pagecommons.results.statistics import Key
from pagecommons.results.store import Run

REFERENCE = "results/reference"
DOCUMENT = "docs/papers.md"

_MARKED = re.compile(r"(?<=<!-- begin generated -->\n).*?(?=<!-- end generated -->)", re.DOTALL)


@dataclass(frozen=True)
class Claim:
    """A row.  The experiment's target for this case, variant and metric has the paper's figure."""

    what: str
    variant: str
    metric: str
    # What the paper's figure is of, where the target binds on a counter instead.
    shown: str | None = None


@dataclass(frozen=True)
class Paper:
    """A publication, and the case that gives its headline figures."""

    title: str
    authors: str
    experiment: str
    case: str
    claims: Sequence[Claim]


PAPERS = (
    Paper(
        "Caches collaboratifs noyau adaptés aux environnements virtualisés",
        "Maxime Lorrillere",
        "puma-randread",
        "default",
        [Claim("Random reads with PUMA, against the disk", "puma", "ops_per_s")],
    ),
    Paper(
        "DoubleDecker: A cooperative disk caching framework for derivative clouds",
        "Debadatta Mishra, Prashanth, Purushottam Kulkarni",
        "dd-isolation",
        "equal",
        [
            Claim(
                "A webserver's throughput beside noisy containers, against one shared cache",
                "mem",
                "webserver.disk_reads_per_op",
                shown="webserver.ops_per_s",
            ),
            Claim("Its pages evicted from the host's cache", "mem", "webserver.evictions"),
        ],
    ),
    Paper(
        "Cacol: a zero overhead and non-intrusive double caching mitigation system",
        "Grégoire Todeschi, Boris Teabe, Alain Tchana, Daniel Hagimont",
        "double-caching",
        "one-pass",
        [
            Claim("Data cached twice, against the host's own policy", "cacol", "duplicate_mib"),
            Claim("Cacol's metadata", "cacol", "metadata_pct"),
        ],
    ),
    Paper(
        "Small is Big: Functionally Partitioned File Caching in Virtualized Environments",
        "Zhe Zhang, Han Chen, Hui Lei",
        "partitioned",
        "default",
        [
            Claim(
                "Throughput of guests on one base image, against caching in host and guests",
                "p-i",
                "disk_reads_per_op",
                shown="ops_per_s",
            )
        ],
    ),
    Paper(
        "Page/slab cache control in a virtualized environment",
        "Balbir Singh",
        "unmapped-control",
        "kernbench",
        [Claim("Speed of a kernel build under unmapped page control", "control", "ops_per_s")],
    ),
)


def rewrite(root: Path) -> Path:
    """Bring the table in a checkout's manual up to date, and return that file."""
    path = root / DOCUMENT
    new = table(root / REFERENCE)
    text, places = _MARKED.subn(lambda _: new, textfile.read(path))
    if places != 1:
        raise InputError(
            f"{path} needs one place for the table: a line <!-- begin generated -->, "
            "and then a line <!-- end generated -->"
        )
    textfile.replace(path, text)
    return path


def table(reference: Path) -> str:
    """Return the table, and the runs behind it, as Markdown."""
    folders = sorted({reference, *(path.parent for path in reference.glob("*/run.json"))})
    runs = [store.load(folder) for folder in folders]
    figures = [["Paper", "Figure", "Theirs", "Ours", "Our target"]]
    sources = [["Run", "Trials of a variant", "Linux", "Accelerator", "Host", "Date"]]
    for paper in PAPERS:
        run = _run_of(paper, runs)
        credit = f"*{paper.title}*, {paper.authors}"
        for index, cells in enumerate(_rows(paper, run)):
            figures.append(["" if index else credit, *cells])
        if run:
            sources.append(_source(paper, run, reference))
    return f"{_markdown(figures)}\n{_markdown(sources)}"


def _run_of(paper: Paper, runs: Sequence[Run]) -> Run | None:
    wanted = (paper.experiment, paper.case)
    found = [run for run in runs if any((s.experiment, s.case) == wanted for s in run.samples)]
    if len(found) > 1:
        raise InputError(f"{found[0].path} and {found[1].path} both measure {paper.experiment}")
    for run in found:
        status, scale = run.record["status"], run.record["experiment"]["scale"]
        if (status, scale) != ("complete", TARGET_SCALE):
            raise InputError(
                f"{run.path} is {status}, at scale {scale}: "
                f"a reference run must be complete, at scale {TARGET_SCALE}"
            )
    return found[0] if found else None


@cache
def _todays_targets(experiment: str) -> list[dict[str, Any]]:
    return list(loader.load(loader.find(experiment), TARGET_SCALE).record()["targets"])


def _rows(paper: Paper, run: Run | None) -> Iterator[list[str]]:
    estimates = statistics.summarise(run.samples if run else [])
    for claim in paper.claims:
        target = next(_targets(paper, claim, _todays_targets(paper.experiment)))
        ours, verdict = "not measured", ""
        if run:
            # Judged by today's bounds, which may have moved since the run.
            judged = statistics.judge(target, estimates)
            verdict = f": {words.measured(judged)}, {judged['verdict']}"
            ours = _ours(target | {"metric": claim.shown or claim.metric}, estimates, run)
            if judged["verdict"] == "not measured":
                verdict = ""
            if any(t["verdict"] == "void" for t in _targets(paper, claim, run.record["targets"])):
                ours, verdict = "void", ""
        aim = words.describe_target(target | {"case": "default"})
        yield [claim.what, _times(target["paper"]), _times(ours), f"`{aim}`{_times(verdict)}"]


def _targets(paper: Paper, claim: Claim, all: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    wanted = (paper.case, claim.variant, claim.metric)
    return (t for t in all if (t["case"], t["variant"], t["metric"]) == wanted and t["paper"])


def _ours(target: Mapping[str, Any], estimates: Mapping[Key, statistics.Estimate], run: Run) -> str:
    judged = statistics.judge(target, estimates)
    if judged["verdict"] == "not measured":
        return "not measured"
    key = Key(*(target[name] for name in Key._fields))
    unit = run.record["metrics"][key.metric]["unit"]
    own = f"{spread(estimates[key])} {unit}".replace(" %", "%")
    if not target["relative_to"]:
        return f"**{own}**"
    other = estimates[key._replace(variant=target["relative_to"])]
    return f"**{words.measured(judged)}**: {own} against {spread(other)}"


def _source(paper: Paper, run: Run, reference: Path) -> list[str]:
    record, host = run.record, run.record.get("host", {})
    summary = Path("..", REFERENCE, run.path.relative_to(reference), "summary.txt")
    case = "" if paper.case == "default" else f", case `{paper.case}`"
    return [
        f"[`{paper.experiment}`]({summary}){case}",
        str(len({sample.repeat for sample in run.samples if sample.case == paper.case})),
        record["kernel"]["release"],
        f"`{record['accelerator']}`, QEMU {record['qemu']}",
        f"{host.get('cpus')} cores of {host.get('cpu')}",
        str(record.get("started"))[:10],
    ]


def _times(text: str) -> str:
    return re.sub(r"(?<=\d)x\b", "×", text)


def _markdown(rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]]) + "\n"
