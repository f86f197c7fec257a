"""JUnit XML, the form in which CI servers take the results of tests."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from pagecommons.base import textfile
from pagecommons.base.errors import InputError

Result = Literal["passed", "failure", "error", "skipped"]

# Each has an element of its name, and is counted in an attribute.  The gravest comes first.
_COUNTED: dict[Result, str] = {"failure": "failures", "error": "errors", "skipped": "skipped"}
# XML has no way to write these, and a guest's console may hold any.
_UNWRITABLE = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Case:
    """One test's result."""

    group: str
    name: str
    result: Result = "passed"
    message: str = ""
    details: str = ""
    seconds: float = 0.0

    @property
    def failed(self) -> bool:
        """Whether it ran, and did not pass."""
        return self.result in ("failure", "error")


def check_writable(path: str) -> None:
    """Refuse a `--junit` that could not be written once the work is done."""
    if not path or Path(path).is_dir() or not Path(path).absolute().parent.is_dir():
        raise InputError(f"--junit needs the name of a file in an existing folder, not {path!r}")


@contextmanager
def recording(path: str | None, command: str) -> Iterator[list[Case]]:
    """Yield a list for a command's cases, and write it to `path`, if any, however that ends.

    The file of a command that failed or was stopped never looks like that of one that passed.
    """
    cases: list[Case] = []
    try:
        yield cases
    except KeyboardInterrupt:
        cases.append(Case(command, "the rest", "skipped", "the command was stopped"))
        raise
    except Exception as error:
        if not any(case.failed for case in cases):
            headline = str(error).partition("\n")[0]
            cases.append(Case(command, "the command", "error", headline, str(error)))
        raise
    finally:
        if path:
            write(Path(path), {command: cases})


def read(path: Path) -> list[Case]:
    """Return the cases of a file of ours or of pytest's."""
    try:
        # An interrupted pytest leaves a nameless one for the test that it was in.
        found = ElementTree.parse(path).iterfind(".//testcase[@name]")
        return [_case(element) for element in found]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not JUnit XML: {error}") from error


def write(path: Path, suites: Mapping[str, Sequence[Case]]) -> None:
    """Write a file with a suite for each name."""
    top = ElementTree.Element("testsuites", _totals([c for each in suites.values() for c in each]))
    for name, cases in suites.items():
        suite = ElementTree.SubElement(top, "testsuite", {"name": _text(name), **_totals(cases)})
        suite.extend([_element(case) for case in cases])
    ElementTree.indent(top)
    textfile.replace(path, ElementTree.tostring(top, "utf-8", xml_declaration=True) + b"\n")


def _case(element: ElementTree.Element) -> Case:
    names = element.get("classname", ""), element.attrib["name"]
    seconds = float(element.get("time", 0))
    for result in _COUNTED:
        if (found := element.find(result)) is not None:
            return Case(*names, result, found.get("message", ""), found.text or "", seconds)
    return Case(*names, details=element.findtext("system-out", ""), seconds=seconds)


def _element(case: Case) -> ElementTree.Element:
    names = {"classname": _text(case.group), "name": _text(case.name)}
    element = ElementTree.Element("testcase", names, time=f"{case.seconds:.3f}")
    if case.result != "passed":
        said = ElementTree.SubElement(element, case.result, message=_text(case.message))
        said.text = _text(case.details)
    elif case.details:
        ElementTree.SubElement(element, "system-out").text = _text(case.details)
    return element


def _totals(cases: Sequence[Case]) -> dict[str, str]:
    counts = Counter(case.result for case in cases)
    return {
        "tests": str(len(cases)),
        **{attribute: str(counts[result]) for result, attribute in _COUNTED.items()},
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }


def _text(text: str) -> str:
    return _UNWRITABLE.sub("\ufffd", text)
