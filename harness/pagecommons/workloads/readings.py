"""Counters that a workload's shell script reads at several moments, in one output."""

import re
from collections.abc import Mapping
from pathlib import PurePosixPath

from pagecommons.base.units import KIB
from pagecommons.workloads.workload import failure

_HEADING = re.compile(r"\[(\w+)\]")
# FILE:VALUE, FILE:NAME VALUE, or as in /proc/meminfo, FILE:NAME: VALUE kB.
_COUNTER = re.compile(r"(?:(/[^:]+):)?(?:([A-Za-z]\w*):? +)?([0-9]{1,20})( kB)?")


def heading(moment: str) -> str:
    """Return a command after which lines of "NAME VALUE" belong to that moment."""
    return f"echo '[{moment}]'"


def command(moment: str, *files: str) -> str:
    """Return a command that prints the counters in a guest's files."""
    return f"{heading(moment)}; snapshots 0 {' '.join(files)}"


class Readings:
    """The counters in such an output.  One with no name of its own has its file's."""

    def __init__(self, output: str) -> None:
        self._output = output
        self._values = _parse(output)

    def at(self, moment: str, name: str) -> int:
        """Return a counter, in bytes if it was printed in kB."""
        if (moment, name) not in self._values:
            raise failure(f"the output has no {name} under [{moment}]", self._output)
        return self._values[moment, name]

    def rise(self, first: str, second: str, *names: str) -> int:
        """Return by how much the sum of some counters is higher at the second moment."""
        return sum(self.at(second, name) - self.at(first, name) for name in names)


def _parse(output: str) -> Mapping[tuple[str, str], int]:
    values, moment = {}, ""
    for line in output.splitlines():
        if found := _HEADING.fullmatch(line):
            moment = found[1]
        elif found := _COUNTER.fullmatch(line):
            file, name, value, in_kib = found.groups("")
            values[moment, name or PurePosixPath(file).name] = int(value) * (KIB if in_kib else 1)
    return values
