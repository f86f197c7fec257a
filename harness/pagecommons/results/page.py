"""An HTML page that needs no other file: its shell, and its charts as inline SVG."""

import hashlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from pagecommons.base import textfile
from pagecommons.base.errors import PagecommonsError
from pagecommons.results.table import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GREY = "#7b8490"
# Okabe and Ito's, which colour-blind readers can tell apart, and then three darker ones.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9"),
    *("#5b3a94", "#8a6d00", "#222222"),
)

_INK = "#30363d"
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",  # text stays text, which can be searched and copied
    "svg.hashsalt": "pagecommons",  # else ids are random
    "text.parse_math": False,  # a name may contain dollar signs
    "font.size": 9,
    "text.color": _INK,
    "axes.labelcolor": _INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "xtick.color": _INK,
    "ytick.color": _INK,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
}

_TAG = re.compile(r"<[^>]*>")
_REFERENCE = re.compile(r'(url\(#|href="#)([^)"]+)')
_ID = re.compile(r' id="([^"]*)"')
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


@dataclass
class Chart:
    """A figure to draw on.  Once `chart` has ended, `svg` can go into a template."""

    figure: "Figure"
    svg: Markup = Markup()  # noqa: RUF009 (a string, so immutable)


@contextmanager
def chart(label: str, width: float = 4.6, height: float = 2.6) -> Iterator[Chart]:
    """Yield an empty chart of that many inches.  `label` is what a screen reader says of it."""
    from matplotlib import style
    from matplotlib.figure import Figure

    # "default" sets the user's matplotlibrc aside.
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, in fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawn = Chart(Figure(figsize=(width, height), layout="constrained"))
        yield drawn
        text = StringIO()
        drawn.figure.savefig(text, format="svg", transparent=True, metadata={"Date": None})
    drawn.svg = _inline(text.getvalue(), label)


def _inline(document: str, label: str) -> Markup:
    """Return an SVG file as an element that shares no id and no style with the page's others."""
    box = re.findall(r'viewBox="([^"]*)"', document)[0]
    body = document[document.index("</defs>") + len("</defs>") :]
    prefix = "c" + hashlib.sha256(f"{label}{body}".encode(errors="replace")).hexdigest()[:8]
    used = {name for tag in _TAG.findall(body) for _, name in _REFERENCE.findall(tag)}

    def rename(tag: re.Match[str]) -> str:
        text = _ID.sub(lambda id: f' id="{prefix}{id[1]}"' if id[1] in used else "", tag[0])
        return " ".join(_REFERENCE.sub(rf"\g<1>{prefix}\g<2>", text).split())

    opening = Markup('<svg viewBox="{}" role="img" aria-label="{}">').format(box, label)
    # matplotlib has escaped the text.
    return opening + Markup(re.sub(r">\s+<", "><", _TAG.sub(rename, body)).strip())


@cache
def _environment(package: str) -> jinja2.Environment:
    folders = dict.fromkeys((package, "pagecommons.results"))
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name, ".") for name in folders]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def render(package: str, template: str, **values: Any) -> str:
    """Fill in one of a package's templates, with every value escaped.

    The template extends "page.html.j2", whose blocks are `title` and `body`.
    """
    return (
        _CONTROL.sub("\ufffd", _environment(package).get_template(template).render(values)) + "\n"
    )


def write(path: Path, html: str) -> None:
    """Save a page, so that a failure leaves any earlier one whole."""
    try:
        textfile.replace(path, html)
    except OSError as error:
        raise PagecommonsError(f"cannot write {path}: {error.strerror}") from error
