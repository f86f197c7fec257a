"""The workload files that come with the harness, as templates of their size and threads."""

from dataclasses import dataclass
from functools import cache

import jinja2

from pagecommons.base.units import KIB


@dataclass(frozen=True)
class Profile:
    """Its defaults."""

    threads: int
    file_size: int | None = None  # None: `size` decides it


PROFILES = {
    "randomread": Profile(1),
    "singlestreamread": Profile(1),
    "webserver": Profile(8, 16 * KIB),
    "webproxy": Profile(8, 16 * KIB),
    "varmail": Profile(8, 16 * KIB),
    "videoserver": Profile(4),
}


def render(name: str, size: int, threads: int | None = None, file_size: int | None = None) -> str:
    """Return a profile's WML.  `size` is that of the files which it reads."""
    defaults = PROFILES[name]
    template = _environment().get_template(f"{name}.f.j2")
    return template.render(
        size=size, threads=threads or defaults.threads, file_size=file_size or defaults.file_size
    )


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
