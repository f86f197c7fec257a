"""Writes a script out again for one version of Filebench, up to and with `create files`.

Each command stays on its line, so that Filebench's own complaints fit the user's file.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pagecommons.workloads.wml import handles, sizes
from pagecommons.workloads.wml.binary import Binary
from pagecommons.workloads.wml.script import KEYWORDS, Fileset, Script, kind_of, walk
from pagecommons.workloads.wml.syntax import (
    Attribute,
    Command,
    Random,
    Value,
    Variable,
    WmlError,
    words,
)

# In the folder where Filebench runs, a link to where the filesets lie.
DATA = "data"

_KEPT = ("define process", "define flowop", "set mode", "sleep")
_DROPPED = ("echo", "usage", "debug", "list", "version", "enable lathist", "run", "psrun")
_MODES = ("quit timeout", "quit firstdone", "quit alldone", "nousestats")
# The harness decides these.
_PLACEMENT = ("path", "reuse", "trusttree", "paralloc", "cached")
_RESERVED = KEYWORDS | words(
    "alldone client create cvar debug define echo enable eventgen file files fileset filesets "
    "filesetname filesize firstdone flowop in lathist list master mode multi process processes "
    "psrun quit randvar run set sleep system tabular thread timeout uniform version"
)

_Piece = tuple[int, str]


def is_reusable(fileset: Fileset, binary: Binary) -> bool:
    """Whether each start of Filebench expects the same files.  1.4.9 draws which ones exist."""
    return not binary.old or fileset.percent in (0, 100)


def translate(script: Script, binary: Binary) -> str:
    """Return WML that defines the workload and creates its files, or reuses them."""
    _check_names(script)
    for thread, _ in script.threads:
        handles.check(thread, script)
    for command in script.named("define flowop"):
        for key in command.attributes:
            if key.startswith("$") and not binary.old:
                raise command.error(key, "is a parameter, which Filebench 1.5 fails to pass")
    pieces = [(1, _definition(random, binary)) for random in _randoms(script)]
    filesets, created = {fileset.name: fileset for fileset in script.filesets}, False
    rates = script.named("eventgen")
    paths = {str(command.get("path")) for command in script.definitions.values()}
    for command in script.commands:
        if command.name in ("define file", "define fileset"):
            if created:
                raise WmlError(command.line, f"{command.name!r} comes after 'create files'")
            pieces += _pieces(_placed(command, filesets[str(command.get("name"))], binary))
        elif command.name in ("create files", "create filesets"):
            pieces += [] if created else [(command.line, "create files")]
            created = True
        elif command.name == "system":
            pieces.append((command.line, _system(command, script, paths)))
        elif command.name == "set mode" and _arguments(command) not in _MODES:
            raise WmlError(command.line, f"unknown mode. Valid: {', '.join(_MODES)}.")
        elif command.name == "eventgen":
            # At rate 0, which means no limit, Filebench's timer would spin.
            if command is rates[-1] and command.get("rate"):
                pieces += _pieces(command)
        elif command.name in _KEPT:
            pieces += _pieces(command)
        elif command.name not in _DROPPED:
            raise WmlError(command.line, f"the command {command.name!r} is not supported")
    text, line = "", 1
    for wanted, piece in pieces:
        text += "\n" * (wanted - line) + piece + " "
        line = max(line, wanted)
    return text + ("\n" if created else "\ncreate files\n")


def _check_names(script: Script) -> None:
    for command in walk(script.commands):
        if (name := command.get("name")) in tuple(_RESERVED):
            raise command.error("name", f"{name!r} is a word that Filebench reserves")
    kinds: dict[str, str] = {}
    for flowop in script.flowops:
        # Filebench would add their counts up.
        if kinds.setdefault(str(flowop.get("name")), kind_of(flowop)) != kind_of(flowop):
            raise flowop.error("name", f"{flowop.get('name')!r} is that of another kind of flowop")


def _randoms(script: Script) -> list[Random]:
    values = (a.value for command in walk(script.commands) for a in command.attributes.values())
    return list({value.name: value for value in values if isinstance(value, Random)}.values())


def _definition(random: Random, binary: Binary) -> str:
    source = random.source
    if source.name == "cvar":
        if sizes.is_understood(source) and not {"min", "max"} & source.attributes.keys():
            source = _as_randvar(source)
        elif f"lib{source.get('type')}.so" not in (file.name for file in binary.cvar_libraries):
            where = "1.4.9 has none" if binary.old else "it is not where Filebench was installed"
            raise WmlError(source.line, f"this cvar needs lib{source.get('type')}.so, and {where}")
    if source.name == "randvar":
        # From /dev/urandom, sizes would not be those of the prepared files.
        source = _with(source, {"randsrc": "rand48"})
    attributes = _attributes(source)
    if binary.old:
        return f"define randvar name={_text(random)},{attributes}"
    return f"set {_text(random)} = {source.name}({attributes})"


def _as_randvar(cvar: Command) -> Command:
    """Say the same in a way that needs no library."""
    drawn = sizes.of_random(cvar)
    kind: dict[str, Value] = {"type": "uniform"}
    if drawn.shape:
        kind = {"type": "gamma", "gamma": round(1000 * drawn.shape)}
    values = {**kind, "min": round(drawn.base), "mean": round(drawn.mean), "round": drawn.round}
    return _with(Command("randvar", cvar.line), values)


def _placed(command: Command, fileset: Fileset, binary: Binary) -> Command:
    values: dict[str, Value] = {"path": DATA}
    dropped: tuple[str, ...] = _PLACEMENT
    if is_reusable(fileset, binary):
        values["reuse"] = True
    if not binary.old:
        if command.number("filesizegamma", 0):
            raise command.error("filesizegamma", "is not in Filebench 1.5: use a cvar")
        dropped = (*dropped, "filesizegamma")
    if command.name == "define fileset" and not isinstance(command.get("dirwidth"), Random):
        values["dirwidth"] = fileset.width
    kept = {key: found for key, found in command.attributes.items() if key not in dropped}
    if not fileset.percent:
        kept.pop("prealloc", None)
    return _with(replace(command, attributes=kept), values)


def _with(command: Command, values: Mapping[str, Value]) -> Command:
    added = {key: Attribute(key, value, command.line) for key, value in values.items()}
    return replace(command, attributes={**command.attributes, **added})


def _system(command: Command, script: Script, paths: set[str]) -> str:
    match command.arguments:
        case (str(text),) if text and "\n" not in text:

            def expand(name: re.Match[str]) -> str:
                if not isinstance(value := script.variables.get(name[1]), int | str):
                    raise WmlError(command.line, f"system: {name[0]} is not set to a constant")
                return DATA if str(value) in paths else _text(value)

            return 'system "' + re.sub(r"(?<!\\)\$(\w+)", expand, text) + '"'
    raise WmlError(command.line, "system takes one line in quotation marks")


def _pieces(command: Command) -> Iterator[_Piece]:
    yield command.line, f"{command.name} {_arguments(command)}{_attributes(command)}"
    if command.body:
        yield command.line, "{"
        for member in command.body:
            yield from _pieces(member)
        yield command.line, "}"


def _arguments(command: Command) -> str:
    return " ".join(map(_text, command.arguments))


def _attributes(command: Command) -> str:
    # The grammar wants a table after some other attribute.
    ordered = sorted(command.attributes.values(), key=lambda found: found.name == "randtable")
    passing = command.name != "define flowop"
    return ",".join(
        found.name
        if found.value is True and not (passing and found.name.startswith("$"))
        else f"{found.name}={_text(found.value)}"
        for found in ordered
    )


def _text(value: Value) -> str:
    match value:
        case bool():
            return str(value).lower()
        case Variable(name):
            return f"${name}"
        case Random(_, name):
            return f"$random_{name}_0"
        case tuple(rows):
            return "{" + ",".join("{" + ",".join(map(_text, row)) + "}" for row in rows) + "}"
    return str(value)
