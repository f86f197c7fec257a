"""The `report` task."""

from pathlib import Path

from invoke.context import Context
from invoke.tasks import task

from pagecommons.base import project, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.tasks.common import precheck


@task(
    auto_shortflags=False,
    help={
        "run": "the folder of a run",
        "out": "the page to write (default: report.html in that folder)",
        "papers": "rewrite the table in docs/papers.md from results/reference/",
    },
)
def report(
    c: Context, run: str | None = None, out: str | None = None, papers: bool = False
) -> None:
    """Write a run as one self-contained HTML page, and print its path."""
    if run is not None:
        _write_page(Path(run), out)
    if papers:
        _write_papers()


@precheck("report")
def _check(run: str | None, out: str | None, papers: bool) -> None:
    # Not whether the folder exists: `bench` may yet make it.
    if not run and (run is not None or out is not None or not papers):
        raise InputError("report needs --run and a run's folder, such as results/reference")
    # This also keeps a slip from replacing a file of the run.
    if out is not None and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out needs the name of a file that ends in .html, not {out!r}")


def _write_page(folder: Path, out: str | None) -> None:
    from pagecommons.results import page, report, store

    found = report.render(store.load(folder))
    for problem in found.problems:
        ui.warn(problem)
    path = folder / report.FILE_NAME if out is None else Path(out)
    try:
        page.write(path, found.html)
    except PagecommonsError as error:
        error.add_note("Choose another place with --out.")
        raise
    print(path)


def _write_papers() -> None:
    from pagecommons.experiments import papers

    if project.installed():
        print(papers.table(project.root() / papers.REFERENCE), end="")
    else:
        print(papers.rewrite(project.root()))
