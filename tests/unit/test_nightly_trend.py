"""The trend page, in a browser."""

from support.browser import NARROW
from support.nights import Act, Nights

CHOSEN = ("--experiment", "three:a", "--experiment", "three:b")


def test_the_page_shows_each_night_and_draws_a_regression(tmp_path, monkeypatch, capsys, browser):
    with monkeypatch.context() as undrawn:
        nights = Nights(tmp_path, undrawn, capsys)
        nights.usual["three:b"] = Act(says="<script>alert(1)</script>")
        nights.measure("--experiment", "three:a")
        nights.measure(*CHOSEN)
    nights = Nights(tmp_path, monkeypatch, capsys, draw=True)
    nights.usual["three:a"] = Act(speed=800)
    nights.measure("--experiment", "three:a")

    browser.open(nights.path / "trend.html")
    rows = browser.rows("#nights")
    assert [row[:2] for row in rows] == [
        ["3", "regression"],
        ["2", "test failure"],
        ["1", "passed"],
    ]
    assert rows[1][-2:] == ["not asked for", "1 failed, 1 passed"]
    assert browser.rows("#cases") == [
        ["three:a", "quick", "1", "3", "regressed", "worse than night 1: ops_per_s"],
        ["three:b", "quick", "none", "2", "failed", "<script>alert(1)</script>"],
    ]
    assert browser.charts() == [
        "three:a: ops_per_s in borrower",
        "three:a: disk_reads_per_op in borrower",
    ]
    assert browser.each("svg", "e.innerHTML.includes('#c4262e')") == [True, False]
    assert "from 1,000 to 800" in browser.texts("section .notice")[0]

    nights.accept()
    browser.open(nights.path / "trend.html", NARROW)
    assert browser.rows("#cases")[0][2:5] == ["3", "3", "accepted"]
    assert browser.texts("section .notice") == []
