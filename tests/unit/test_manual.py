"""The manual: its links lead somewhere, and what it says of the code is so."""

import re
import shlex
from collections import Counter
from functools import cache
from itertools import accumulate
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from invoke.parser import Parser
from markdown_it import MarkdownIt

from pagecommons import tasks
from pagecommons.base import project
from pagecommons.base.units import MIB
from pagecommons.experiments import loader
from pagecommons.kernel import series

ROOT = project.root()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def links(page):
    inline = (child for token in tokens(page) for child in token.children or ())
    return [url for child in inline if (url := child.attrGet("href") or child.attrGet("src"))]


def anchors(page):
    """As GitHub derives them from the headings."""
    seen = Counter()
    for opening, heading in zip(tokens(page), tokens(page)[1:], strict=False):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            name = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            yield f"{name}-{seen[name]}" if seen[name] else name
            seen[name] += 1


def broken_links(page):
    for link in links(page):
        url = urlsplit(unquote(link))
        target = page.parent / url.path if url.path else page
        if url.scheme:
            continue
        if not target.exists() or (url.fragment and url.fragment not in anchors(target)):
            yield link


def test_every_link_resolves():
    assert [f"{page.name}: {link}" for page in PAGES for link in broken_links(page)] == []


def test_a_broken_link_is_found(tmp_path):
    (tmp_path / "a.md").write_text(
        "# It's `a_b`\n# Two\n# Two\n```\n# Code\n[x](code.md)\n```\n"
        "[x](#its-a_b) [x](a.md#two-1) [x](.) [x](https://example.org/b.md)\n\n"
        "| a |\n|---|\n| [x](b.md) ![x](c.png) [x](a.md#code) |\n"
    )
    assert list(broken_links(tmp_path / "a.md")) == ["b.md", "c.png", "a.md#code"]


def test_every_example_command_has_real_tasks_and_options():
    contexts = tasks.collection().to_contexts()
    blocks = (token.content for page in PAGES for token in tokens(page) if token.type == "fence")
    text = "".join(blocks).replace("\\\n", "")
    lines = re.findall(r"(?m)^(?:\./invoke|pagecommons) ([a-z](?:'[^']*'|[^\n#])*)", text)
    assert len(lines) > 40
    for line in lines:
        assert Parser(contexts).parse_argv(shlex.split(line)), line


def test_the_tutorial_loads_at_each_step():
    page = ROOT / "docs" / "writing-an-experiment.md"
    blocks = [token.content for token in tokens(page) if token.info == "toml"]
    steps = [loader.parse(Path("half.toml"), text, "smoke") for text in accumulate(blocks)]
    assert [step.variants for step in steps] == [["off"], *3 * [["off", "half"]]]
    half = steps[-1].setups[1]
    assert 2 * half.systems["puma"].lend_limit == half.workload.settings.file_size == 192 * MIB
    (target,) = loader.parse(Path("half.toml"), "".join(blocks), "quick").record()["targets"]
    assert target["binds"]


@pytest.fixture
def architecture():
    return (ROOT / "docs" / "architecture.md").read_text()


def test_the_architecture_has_every_package_and_only_real_files(architecture):
    package = Path(loader.__file__).parents[1]
    rows = architecture.partition("## The harness")[2].partition("##")[0]
    named = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", rows)))
    assert sorted(named) == sorted(path.parent.name for path in package.glob("*/__init__.py"))
    files = re.findall(r"`(\w+/\w+\.py)`", architecture)
    assert files and [name for name in files if not (package / name).is_file()] == []


def test_the_architecture_numbers_the_patches_that_add_its_symbols(architecture):
    names = series.parse((series.folder() / "series").read_text())
    patches = [(series.folder() / name).read_text() for _, name in names]
    rows = re.findall(r"(?m)^\| (\d+)\D*?(\d*) \| (`[A-Z_`, ]+) \|", architecture)
    assert int(rows[-1][1] or rows[-1][0]) == len(patches)
    for first, last, symbols in rows:
        text = "".join(patches[int(first) - 1 : int(last or first)])
        assert all(f"+config {name}\n" in text for name in re.findall(r"\w+", symbols)), symbols
