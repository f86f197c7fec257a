"""Adds source lines to the kernel's stack traces.

The kernel's decode_stacktrace.sh runs nm and addr2line anew for every frame, which is too
slow for a failure that should be reported in seconds, and it splits paths at spaces.
"""

import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pagecommons.base import process
from pagecommons.base.errors import PagecommonsError

# A frame after "? " is a stale address on the stack, and not worth decoding.
_FRAME = re.compile(
    r"(?<![\w.])(?<!\? )(?P<name>[\w.]+)\+0x(?P<offset>[0-9a-f]+)/0x(?P<size>[0-9a-f]+)"
    r"(?: \[(?P<module>\w+)[^\]]*\])?\s*$"
)
_TIME = r"\[ *(\d+\.\d{6})\]"
_SWAP = re.compile(rf"{_TIME}\S* pagecommons: modules (\w+-\w+) give way to (\w+-\w+)")
# When, and the names of the old modules and of the new.
_Swaps = list[tuple[str, str, str]]


@dataclass(frozen=True)
class Frame:
    """A place in a function, which is `size` bytes long with its padding."""

    name: str
    offset: int
    size: int


_LANDMARK = Frame("start_kernel", 0, 1 << 20)
_LANDMARK_FILE = "init/main.c:"


@dataclass(frozen=True)
class Symbols:
    """The files that describe a running kernel."""

    vmlinux: Path
    modules: Path

    def decode(self, text: str, console: str = "") -> str:
        """Return `text` with a file and line after each frame for which one can be found.

        `console` is the whole of which `text` is a part.  It tells which modules ran when.
        """
        lines = text.split("\n")
        wanted = self._frames(lines, _SWAP.findall(console))
        if not wanted:
            return text
        # A function whose file is known shows where the source tree was.
        wanted[self.vmlinux][-1] = _LANDMARK
        places: dict[int, str] = {}
        for binary, frames in wanted.items():
            # The fault matters more than its decoding.
            with suppress(PagecommonsError):
                places |= _locate(binary, frames, relocatable=binary != self.vmlinux)
        tree, known, _ = places.pop(-1, "").rpartition(" < ")[2].partition(_LANDMARK_FILE)
        for number, place in places.items():
            lines[number] = f"{lines[number].rstrip()} ({_within(tree, place) if known else place})"
        return "\n".join(lines)

    def current_modules(self, console: str) -> Path:
        """Return the modules that the guest has now, even if their swap was interrupted."""
        return self._modules_at(math.inf, _SWAP.findall(console))

    def _frames(self, lines: list[str], swaps: _Swaps) -> dict[Path, dict[int, Frame]]:
        """Return the frames by their binary, and then by the number of their line."""
        wanted: dict[Path, dict[int, Frame]] = defaultdict(dict)
        find = cache(find_module)
        for number, line in enumerate(lines):
            if not (found := _FRAME.search(line)):
                continue
            # A frame is a return address, which belongs to the line after the call.
            exact = "RIP: " in line or "WARNING: " in line
            offset = max(int(found["offset"], 16) - (not exact), 0)
            stamp = re.search(_TIME, line)
            modules = self._modules_at(float(stamp[1]) if stamp else math.inf, swaps)
            if binary := find(modules, found["module"]) if found["module"] else self.vmlinux:
                wanted[binary][number] = Frame(found["name"], offset, int(found["size"], 16))
        return wanted

    def _modules_at(self, time: float, swaps: _Swaps) -> Path:
        if not swaps:
            return self.modules
        past = [new for when, _, new in swaps if float(when) <= time]
        return self.modules.with_name(past[-1] if past else swaps[0][1])


def swap_notice(old: Path, new: Path) -> str:
    """Return what a guest logs between unloading one set of modules and loading another."""
    return f"pagecommons: modules {old.name} give way to {new.name}"


def find_module(modules: Path, name: str) -> Path | None:
    """Return the file of the module that the kernel knows as `name`."""
    return next(modules.rglob(f"{name.replace('_', '[-_]')}.ko"), None)


def _within(tree: str, place: str) -> str:
    """Return paths from the top of the kernel's tree, or from beside it, where module/ is."""
    above = tree.removesuffix("/").rpartition("/")[0]
    place = place.replace(tree, "")
    return place.replace(f"{above}/", "") if above else place


def _functions(binary: Path, names: set[str]) -> dict[str, list[tuple[int, int, str]]]:
    """Return the size, address and section of every function with one of `names`."""
    found = defaultdict(list)
    for line in process.run(["nm", "--defined-only", "--format=sysv", binary]).stdout.split("\n"):
        if line.partition("|")[0].strip() in names:
            name, address, kind, _, size, _, section = (word.strip() for word in line.split("|"))
            if kind in ("t", "T", "W"):
                found[name].append((int(size or "0", 16), int(address, 16), section))
    return found


def _locate(binary: Path, frames: dict[int, Frame], relocatable: bool) -> dict[int, str]:
    functions = _functions(binary, {frame.name for frame in frames.values()})
    by_section: dict[str, dict[int, int]] = defaultdict(dict)
    for number, frame in frames.items():
        # Static functions may share a name; their sizes tell them apart.
        if fitting := [each for each in functions[frame.name] if each[0] <= frame.size]:
            _, address, section = max(fitting)
            by_section[section if relocatable else ""][number] = address + frame.offset
    places = {}
    for section, addresses in by_section.items():
        argv: list[str | Path] = ["addr2line", "--addresses", "--inlines", "-e", binary]
        argv += ["-j", section] if section else []
        output = process.run([*argv, *map(hex, addresses.values())]).stdout
        answers = re.split(r"^0x[0-9a-f]+\n", output, flags=re.MULTILINE)[1:]
        for number, answer in zip(addresses, answers, strict=False):
            if known := [
                _shorten(line) for line in answer.splitlines() if re.search(r":[1-9]", line)
            ]:
                places[number] = " < ".join(known)
    return places


def _shorten(place: str) -> str:
    return place.partition(" (discriminator")[0]
