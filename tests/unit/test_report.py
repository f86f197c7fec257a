"""A run's page, as a browser shows it."""

import copy
import json
import random
import re
import shutil
import subprocess

import pytest

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.experiments import loader
from pagecommons.results import page, report, store
from support import runs
from support.browser import NARROW
from support.simulated import noisy, simulate

REFERENCE = project.root() / "results/reference"
OLD = project.root() / "tests/unit/runs/format-1"
ROUNDS = 40
AGAINST = {"revision": "HEAD~1", "commit": "0123456789abcdef", "folder": "base"}
HOSTILE = "<script>alert(1)</script><img src=x>$\\oops$\"'&amp;"
SWEEP = """format = 1
topology = "pair"
guests.borrower.memory = "96 MiB"
guests.lender.memory = "256 MiB"
workloads.fio = {file_size = "2 x RAM", duration = "1 s"}
variants.off = {}
cases.far.systems.link.delay = "10 ms"
cases.near.systems.link.delay = "2 ms"
"""


@pytest.fixture
def show(browser, tmp_path):
    def show(folder, **options):
        found = report.render(store.load(folder))
        page.write(tmp_path / "page.html", found.html)
        browser.open(tmp_path / "page.html", **options)
        return found

    return show


@pytest.fixture
def no_charts(monkeypatch):
    """Drawing takes most of a report's time."""
    for name in ("bars", "sweep", "over_time", "ratios"):
        monkeypatch.setattr(report.charts, name, lambda *_: report.Picture("", "", ""))


def invoke(*words, cwd):
    command = [project.root() / "invoke", "--no-install", "report", *words]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def assert_has_the_figures_of(browser, folder):
    """The summary was printed by `bench`, when the run was made."""
    summary = (folder / "summary.txt").read_text().replace("+/-", "±")
    lines = {" ".join(line.split()) for line in summary.split("\n")}
    rows = browser.rows(".figures") + browser.rows(".targets")
    assert {" ".join(filter(None, row)) for row in rows} <= lines
    figures = {(s.case, s.vm, s.metric, s.variant) for s in store.read_samples(folder)}
    assert len(rows) == len(figures) + len(store.read_record(folder)["targets"])


def test_the_command_writes_the_page_of_an_old_run(browser, tmp_path):
    folder = shutil.copytree(OLD, tmp_path / "a run")
    done = invoke("--run", "a run", cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "a run/report.html\n", "")

    browser.open(folder / "report.html", NARROW)
    browser.open(folder / "report.html")
    assert_has_the_figures_of(browser, folder)
    assert browser.rows(".targets")[0] == ["puma: ops_per_s >= 10x off", "10.8x", "met", "35x"]
    assert browser.texts("#outcome .badge") == ["run complete", "3 targets met"]
    assert len(browser.charts()) == 6
    provenance = browser.texts(".provenance")[0]
    assert all(word in provenance for word in ("60eac61c0512", "77f88d0433ef94be", "AMD EPYC"))
    links = browser.each("a", "document.querySelector(e.getAttribute('href')) !== null")
    assert links == [True] * 3


def test_the_reference_run_opens(browser, show, no_charts):
    show(REFERENCE)
    assert_has_the_figures_of(browser, REFERENCE)


def test_bars_whiskers_and_bounds_are_to_scale(browser, show, tmp_path):
    speeds = {"off": [99, 100, 101], "puma": [1400, 1500, 1600]}

    def figure(trial, vm, metric):
        return speeds[trial.setup.variant][trial.repeat - 1] if metric == "ops_per_s" else 1

    show(simulate(tmp_path / "run", "puma-randread", figure, "off,puma", repeats=3))
    assert browser.charts()[0] == "ops_per_s: off 100 ± 2.48, puma 1,500 ± 248"
    edges = "[e.getAttribute('style'), e.getBBox().x, e.getBBox().x + e.getBBox().width]"
    paths = browser.each("#case-1 > .charts:first-of-type figure:first-child svg g > path", edges)

    def find(style):
        matching = (ends for drawn, *ends in paths if style in (drawn or ""))
        return max(matching, key=lambda ends: ends[1] - ends[0])

    zero, hundred = find(f"fill: {page.GREY}")

    def values(style):
        return [100 * (x - zero) / (hundred - zero) for x in find(style)]

    assert values(f"fill: {page.COLOURS[0]}") == pytest.approx([0, 1500], abs=1)
    assert values("fill: none; stroke: #1f2328") == pytest.approx([1252, 1748], abs=1)
    assert values("stroke: #c4262e") == pytest.approx([1000, 1000], abs=1)
    assert browser.charts()[-3:] == [
        "Throughput of fio, over time",
        "Page cache in borrower, over time",
        "Page cache in lender, over time",
    ]


def test_a_sweep_of_single_trials(browser, show, tmp_path):
    (tmp_path / "mine.toml").write_text(SWEEP)
    folder = simulate(tmp_path / "run", tmp_path / "mine.toml", repeats=1)
    shutil.rmtree(folder / "trials")
    show(folder, width=NARROW)
    assert browser.charts("#sweeps") == ["ops_per_s against systems.link.delay"]
    assert browser.texts("#sweeps svg text")[:2] == ["2 ms", "10 ms"]
    assert {row[3] for row in browser.rows(".figures")} == {"-"}
    assert "no time series" in browser.texts("#case-1")[0]


def test_a_comparison_names_what_got_worse_and_better(browser, show, tmp_path):
    def figure(trial, vm, metric):
        return noisy(trial, vm, metric) * {"ops_per_s": 0.8, "latency_us": 0.5}.get(metric, 1)

    options = {"variants": "puma", "repeats": 5}
    folder = simulate(tmp_path / "run", "puma-randread", figure, against=AGAINST, **options)
    simulate(folder / "base", "puma-randread", **options)
    shutil.rmtree(folder / "trials")
    show(folder)
    worse, better = browser.rows(".changed")
    assert worse[:4] == ["borrower: ops_per_s (ops/s)", "puma", "worse", "0.800x"]
    assert better[2:4] == ["better", "0.500x"]
    low, high = map(float, worse[4].split(" to "))
    assert 0.7 < low < 0.8 < high < 0.9
    assert [row[2] for row in browser.rows(".changes")].count("not distinguishable") == 9
    assert browser.charts("#comparison")[0] == "ops_per_s, new over base"
    assert browser.texts("#outcome .badge")[-1] == "1 worse, 1 better"


def test_damage_beside_the_samples_is_named_and_the_rest_shown(browser, show, tmp_path, no_charts):
    folder = simulate(tmp_path / "run", "puma-randread", against=AGAINST)
    (folder / "trials/default/off/1/series.csv").write_text("time_s,vm,counter,value\n1,a,b,many")
    problems = show(folder).problems
    assert problems[0] == "No comparison: base is not a run: there is no such folder"
    assert "charts over time: trials/default/off/1/series.csv: " in problems[1]
    assert set(problems) < set(browser.texts(".notice"))
    assert len(browser.rows(".figures")) == 33


@pytest.mark.parametrize(
    ("status", "last", "notice"),
    [
        ("failed", "invalid", "The run failed. Trials that are complete, and so count: 1. no hit"),
        ("interrupted", "interrupted", "The run was interrupted."),
        ("running", "running", "The run has not ended, or was killed."),
    ],
)
def test_a_run_that_did_not_finish_says_so(
    browser, show, tmp_path, no_charts, status, last, notice
):
    def cut_short(record):
        record.update(status=status, error="no hit" if status == "failed" else None)
        record["trials"][1:] = [record["trials"][1] | {"status": last, "seconds": None}]
        for target in record["targets"]:
            del target["value"], target["verdict"]

    show(runs.write(runs.made_up(tmp_path / "run", {"ops_per_s": [5]}, cut_short)))
    assert browser.texts(".notice.bad")[0].startswith(notice)
    assert [row[-1] for row in browser.rows(".trials")] == ["complete", last]
    assert {row[2] for row in browser.rows(".targets")} == {"not judged"}


def test_a_run_without_samples(browser, show, tmp_path):
    show(runs.write(runs.made_up(tmp_path / "run", {})))
    assert "The run has no samples." in browser.texts(".notice")


def test_every_string_of_a_run_stays_text(browser, show, tmp_path):
    def spoil(value):
        if isinstance(value, dict):
            return {key: v if key in ("better", "folder") else spoil(v) for key, v in value.items()}
        if isinstance(value, list):
            return list(map(spoil, value))
        return HOSTILE if isinstance(value, str) else value

    record = spoil(runs.RECORD | {"against": AGAINST, "warnings": ["a"], "error": "b"})
    record["metrics"] = {HOSTILE: record["metrics"]["ops_per_s"]}
    record["trials"] = [record["trials"][0] | {"status": "complete", "folder": "."}]
    samples = [store.Sample(*[HOSTILE] * 3, n, HOSTILE, HOSTILE, n, HOSTILE) for n in (1, 2)]
    folder = runs.write(store.Run(tmp_path / "run", record, samples))
    runs.write(store.Run(folder / "base", record | {"against": None}, samples))
    counters = (f"workload.{HOSTILE}.ops", f"event.{HOSTILE}", f"pool.{HOSTILE}.used")
    store.write_series(folder, [store.Point(n, HOSTILE, c, n) for c in counters for n in (1, 2)])

    show(folder, width=NARROW)
    assert browser.texts("h1") == [HOSTILE]
    assert browser.rows(".figures")[0][1] == HOSTILE
    assert [HOSTILE in label for label in browser.charts()] == [True] * 4
    assert browser.texts("script, img") == []


def _places(value):
    keys = value if isinstance(value, dict) else range(len(value[:1]))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


def test_a_damaged_record_gets_a_page_or_a_message(tmp_path, no_charts):
    (tmp_path / "mine.toml").write_text(SWEEP)
    folder = simulate(tmp_path / "run", tmp_path / "mine.toml", repeats=1)
    shutil.rmtree(folder / "trials")
    target = runs.RECORD["targets"][0] | {"case": "far", "variant": "off"}
    optional = dict.fromkeys(("relative_to_case", "relative_to_metric", "difference"))
    whole = store.read_record(folder) | {"targets": [target | optional]}
    rng, refused = random.Random(9), 0
    for _ in range(ROUNDS):
        record = copy.deepcopy(whole)
        parent, key = rng.choice(list(_places(record)))
        parent[key] = rng.choice([None, True, -1, 1e308, "", "a\0/..", [], [1], {}, {"a": 1}])
        if rng.random() < 0.2:
            del parent[key]
        (folder / "run.json").write_text(json.dumps(record))
        try:
            assert report.render(store.load(folder)).html.endswith("</html>\n")
        except InputError as error:
            assert str(folder) in str(error)
            refused += 1
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "report needs --run"),
        (["--run", "."], "is not a run: it has no run.json"),
        (["--run", ".", "--out", "run.json"], "ends in .html"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, words, message):
    done = invoke(*words, cwd=tmp_path)
    assert done.returncode == 1
    assert re.fullmatch(f"error: .*{message}.*\n", done.stderr)
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
@pytest.mark.parametrize("name", loader.built_in())
def test_every_built_in_experiment_has_a_page(browser, show, tmp_path, name):
    folder = simulate(tmp_path / "run", name)
    assert show(folder, width=NARROW).problems == []
    record = store.read_record(folder)
    assert len(browser.rows(".figures")) == len(store.read_samples(folder)) // 2
    assert [row[2] for row in browser.rows(".targets")] == [t["verdict"] for t in record["targets"]]
    assert len(browser.charts()) == len(browser.texts("figure"))
    for number, _ in enumerate(record["experiment"]["cases"], start=1):
        labels = browser.charts(f"#case-{number}")
        assert "±" in labels[0]
        assert any(label.startswith("Throughput") for label in labels)
