"""The manual's table of the papers' figures."""

import re
import shutil

import pytest

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.experiments import papers
from support.simulated import simulate

MANUAL = (project.root() / papers.DOCUMENT).read_text()


@pytest.fixture
def reference(tmp_path):
    return shutil.copytree(project.root() / "tests/unit/runs/format-1", tmp_path / papers.REFERENCE)


def rows(reference):
    lines = papers.table(reference).split("\n\n")[0].split("\n")[2:]
    return [line.split(" | ")[2:4] for line in lines]


def test_the_manual_is_up_to_date():
    table = papers.table(project.root() / papers.REFERENCE)
    assert f"-->\n{table}<!--" in MANUAL, "run ./invoke report --papers"


def test_a_paper_without_a_run_is_not_measured(reference):
    puma, *others = rows(reference)
    assert puma[0] == "35×"
    assert puma[1].startswith("**10.8×**: ")
    assert [ours for _, ours in others] == ["not measured"] * 6


def test_the_manuals_commands_measure_every_figure(reference):
    def figure(trial, vm, metric):
        return 2 if trial.setup.variant in ("global", "default", "on-on", "off") else 3

    commands = re.findall(r"--experiment (\S+) --case (\S+) --variant (\S+)", MANUAL)
    for name, case, variants in commands:
        simulate(reference / name, name, figure, variants, case)
    assert rows(reference)[1:] == [
        ["6× the throughput", "**1.50×**: 3.00 ± 0 ops/s against 2.00 ± 0"],
        ["0, against 209,815 under global", "**3.00 ± 0 pages**"],
        ["up to 76% less", "**1.50×**: 3.00 ± 0 MiB against 2.00 ± 0"],
        ["0.4%", "**3.00 ± 0%**"],
        ["40% more throughput", "**1.50×**: 3.00 ± 0 ops/s against 2.00 ± 0"],
        ["5% slower", "**1.50×**: 3.00 ± 0 ops/s against 2.00 ± 0"],
    ]


@pytest.mark.parametrize("flaw", [{"scale": "smoke"}, {"status": "interrupted"}])
def test_an_unfit_run_is_refused(reference, flaw):
    simulate(reference / "new", "unmapped-control", case="kernbench", repeats=1, **flaw)
    with pytest.raises(InputError, match="must be complete, at scale quick"):
        papers.table(reference)


def test_only_the_marked_part_is_rewritten(reference, tmp_path):
    (tmp_path / "docs").mkdir()
    manual = tmp_path / papers.DOCUMENT
    marked = "before\n<!-- begin generated -->\n{}<!-- end generated -->\nafter\n"
    manual.write_text(marked.format("old\n"))
    papers.rewrite(tmp_path)
    assert manual.read_text() == marked.format(papers.table(reference))

    manual.write_text("no marks")
    with pytest.raises(InputError, match="needs one place"):
        papers.rewrite(tmp_path)
    assert manual.read_text() == "no marks"
