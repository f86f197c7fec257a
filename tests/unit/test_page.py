"""The shell of a page and its charts, in a real browser."""

import pytest

from pagecommons.base.errors import PagecommonsError
from pagecommons.results import page

HOSTILE = '</svg><script>alert(1)</script> $\\x$ id="a" url(#b) & 漢\x00'
TEMPLATE = """{% extends "page.html.j2" %}
{% block title %}{{ name }}{% endblock %}
{% block body %}<h1>{{ name }}</h1>{% for svg in charts %}{{ svg }}{% endfor %}{% endblock %}"""


def draw(label):
    with page.chart(label) as chart:
        chart.figure.subplots(subplot_kw={"xlabel": HOSTILE}).plot([1, 2], [3, 4], marker="o")
    return chart.svg


def test_a_page_keeps_text_as_text_and_its_charts_apart(browser, tmp_path, monkeypatch):
    (tmp_path / "own_templates").mkdir()
    (tmp_path / "own_templates/__init__.py").touch()
    (tmp_path / "own_templates/own.html.j2").write_text(TEMPLATE)
    monkeypatch.syspath_prepend(tmp_path)
    charts = [draw("first"), draw(HOSTILE)]
    html = page.render("own_templates", "own.html.j2", name=HOSTILE, charts=charts)
    page.write(tmp_path / "page.html", html)

    browser.open(tmp_path / "page.html")
    shown = HOSTILE.replace("\x00", "\ufffd")
    assert browser.texts("h1") == [shown]
    assert browser.charts() == ["first", shown]
    assert browser.texts("svg text").count(shown) == 2
    assert browser.texts("script") == []
    ids = browser.each("[id]", "e.id")
    assert len(ids) == len(set(ids))
    assert {each[1:] for each in browser.each("use", "e.href.baseVal")} <= set(ids)


def test_a_chart_is_the_same_each_time():
    assert draw("a") == draw("a")


@pytest.mark.parametrize(
    "html", ['<img src="other.png">', "<script>oops()</script>", '<p style="width: 3000px">a</p>']
)
def test_the_browser_notices_a_faulty_page(browser, tmp_path, html):
    (tmp_path / "page.html").write_text(html)
    with pytest.raises(AssertionError):
        browser.open(tmp_path / "page.html")


def test_a_page_that_cannot_be_written_gets_a_message(tmp_path):
    with pytest.raises(PagecommonsError, match=r"cannot write .*No such file"):
        page.write(tmp_path / "missing/page.html", "")
