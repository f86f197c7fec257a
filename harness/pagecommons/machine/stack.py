"""Adds source lines to the kernel's stack traces.

The kernel's decode_stacktrace.sh runs nm and addr2line anew for every frame, which is too
slow for a failure that should be reported in seconds, and it splits paths at spaces.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import process
from pagecommons.base.errors import PagecommonsError

# A frame after "? " is a stale address on the stack, and not worth decoding.
_FRAME = re.compile(
    r"(?<![\w.])(?<!\? )(?P<name>[\w.]+)\+0x(?P<offset>[0-9a-f]+)/0x(?P<size>[0-9a-f]+)"
    r"(?: \[(?P<module>\w+)[^\]]*\])?\s*$"
)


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

    def decode(self, text: str) -> str:
        """Return `text` with a file and line after each frame for which one can be found."""
        lines = text.split("\n")
        wanted: dict[str | None, dict[int, Frame]] = defaultdict(dict)
        for number, line in enumerate(lines):
            if found := _FRAME.search(line):
                # A frame is a return address, which belongs to the line after the call.
                exact = "RIP: " in line or "WARNING: " in line
                offset = max(int(found["offset"], 16) - (not exact), 0)
                frame = Frame(found["name"], offset, int(found["size"], 16))
                wanted[found["module"]][number] = frame
        places: dict[int, str] = {}
        for module, frames in wanted.items():
            # A function whose file is known shows where the source tree was.
            places |= self._places(module, frames if module else frames | {-1: _LANDMARK})
        tree, known, _ = places.pop(-1, "").rpartition(" < ")[2].partition(_LANDMARK_FILE)
        for number, place in places.items():
            lines[number] = (
                f"{lines[number].rstrip()} ({place.replace(tree, '') if known else place})"
            )
        return "\n".join(lines)

    def _places(self, module: str | None, frames: dict[int, Frame]) -> dict[int, str]:
        pattern = f"{(module or '').replace('_', '[-_]')}.ko"
        binary = next(self.modules.rglob(pattern), None) if module else self.vmlinux
        try:
            return _locate(binary, frames, relocatable=bool(module)) if binary else {}
        except PagecommonsError:
            # The fault matters more than its decoding.
            return {}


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
