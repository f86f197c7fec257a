"""What a workload file means to either engine: its variables, its files and its threads."""

import math
import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, replace
from functools import cached_property

from pagecommons.base.errors import suggest
from pagecommons.base.units import MIB, format_size
from pagecommons.workloads.wml import sizes
from pagecommons.workloads.wml.sizes import Sizes
from pagecommons.workloads.wml.syntax import (
    Attribute,
    Command,
    Random,
    Value,
    Variable,
    WmlError,
    words,
)

# These are Filebench's limits too.
MAX_ENTRIES = 1 << 20
MAX_THREADS = 1000

MAX_FLOWOPS = 250_000
MAX_EXPANDED = 8 * MIB

# Flowops that wait or end the run.  They are not operations.
CONTROLS = words(
    "block bwlimit delay eventlimit finishonbytes finishoncount hog iopslimit opslimit print "
    "semblock sempost testrandvar wakeup"
)
OPERATIONS = words(
    "aiowait aiowrite appendfile appendfilerand closefile createfile deletefile fsync fsyncset "
    "listdir makedir openfile read readwholefile removedir statfile write writewholefile"
)
_GROWING = ("aiowrite", "appendfile", "appendfilerand", "write", "writewholefile")

_COMMANDS = words(
    "create debug define echo enable eventgen list psrun run set sleep system usage version"
)
# Of Filebench's, those that neither engine takes.
_REFUSED = words("domultisync foreach fscheck fsflush help log osprof quit shutdown stats warmup")
_FILE = "name path size prealloc paralloc reuse trusttree readonly writeonly cached"
_ATTRIBUTES = {
    "define file": _FILE,
    "define fileset": f"{_FILE} entries dirwidth dirgamma dirdepthrv leafdirs filesizegamma",
    "define process": "name instances nice",
    "define flowop": "name iters",
    "thread": "name instances memsize useism ioprio",
    "flowop": "name filename fd srcfd iosize iters random workingset directio dsync noreadahead "
    "value target opennext indexed blocking highwater",
    "eventgen": "rate",
    "cvar": "type parameters min max round",
    "randvar": "name type mean gamma min round seed randsrc randtable",
}
KEYWORDS = words(" ".join(_ATTRIBUTES.values()))
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9._-]{0,99}")


@dataclass(frozen=True)
class Fileset:
    """`define fileset`, or `define file`, which has one entry."""

    name: str
    entries: int
    percent: int  # that exist at the start
    width: int
    folders: int  # that leafdirs adds
    sizes: Sizes

    @property
    def present(self) -> int:
        """How many files exist at the start."""
        return math.ceil(self.entries * self.percent / 100)

    @property
    def size(self) -> int:
        """About how many bytes those have."""
        return round(self.present * self.sizes.mean)


@dataclass(frozen=True)
class Script:
    """The commands up to `run`, with values in place of variables."""

    commands: tuple[Command, ...]
    variables: Mapping[str, Value]
    filesets: tuple[Fileset, ...]
    seconds: int | None  # that `run` asks for

    def named(self, *names: str) -> list[Command]:
        """Return the top-level commands that have one of these names."""
        return [command for command in self.commands if command.name in names]

    @cached_property
    def definitions(self) -> Mapping[str, Command]:
        """Each `define file` and `define fileset`, by name."""
        return {str(c.get("name")): c for c in self.named("define file", "define fileset")}

    @cached_property
    def flowops(self) -> list[Command]:
        """Every flowop, those in `define flowop` too."""
        return [command for command in walk(self.commands) if command.name.startswith("flowop ")]

    @cached_property
    def operations(self) -> list[str]:
        """The kinds of its flowops that count as operations."""
        return sorted({kind_of(flowop) for flowop in self.flowops} & OPERATIONS)

    @property
    def grows(self) -> bool:
        """Whether it writes."""
        return any(kind in _GROWING for kind in self.operations)

    @property
    def bytes_read(self) -> int:
        """The size of the filesets that it opens to read, or of all if it names none."""
        reading = ("openfile", "read", "readwholefile")
        names = {str(op.get("filename") or "") for op in self.flowops if kind_of(op) in reading}
        read = [fileset for fileset in self.filesets if fileset.name in names]
        return sum(fileset.size for fileset in read or self.filesets)

    @property
    def threads(self) -> list[tuple[Command, int]]:
        """Each thread's definition, and how many run it."""
        return [
            (thread, process.number("instances", 1) * thread.number("instances", 1))
            for process in self.named("define process")
            for thread in process.body
        ]


def kind_of(flowop: Command) -> str:
    """Return the word after `flowop`."""
    return flowop.name.removeprefix("flowop ")


def walk(commands: Iterable[Command]) -> Iterator[Command]:
    """Yield commands and all that they hold."""
    for command in commands:
        yield command
        yield from walk(command.body)


def variables_of(commands: Iterable[Command]) -> set[str]:
    """Return the names of the variables that a file sets or uses."""
    values = (
        value
        for command in walk(commands)
        for value in (*command.arguments, *(found.value for found in command.attributes.values()))
    )
    return {value.name for value in values if isinstance(value, Variable)}


def interpret(commands: list[Command], overrides: Mapping[str, Value]) -> Script:
    """Return a file's meaning.  As in Filebench, a variable's last value holds everywhere."""
    commands = _up_to_run(commands)
    variables = _variables(commands, overrides)
    setting = ("set", "define randvar")
    kept = tuple(_substitute(c, variables) for c in commands if c.name not in setting)
    _check_expansion(kept, variables)
    for command in kept:
        _check_command(command)
    for command in walk(kept):
        _check_attributes(command)
    filesets = tuple(_fileset(c) for c in kept if c.name in ("define file", "define fileset"))
    script = Script(kept, variables, filesets, _seconds(kept))
    _check_names(script)
    _check_totals(script)
    return script


def _up_to_run(commands: list[Command]) -> list[Command]:
    for index, command in enumerate(commands):
        if command.name in ("run", "psrun"):
            for late in commands[index + 1 :]:
                if late.name not in ("echo", "usage", "quit"):
                    problem = f"{late.name!r} has no effect after {command.name!r}"
                    raise WmlError(late.line, problem)
            return commands[: index + 1]
    return commands


def _variables(commands: list[Command], overrides: Mapping[str, Value]) -> dict[str, Value]:
    found: dict[str, Value] = {}

    def assign(name: str, value: Value, line: int) -> None:
        value = overrides.get(name, value)
        if isinstance(value, Random):
            _check_attributes(value.source)
            value = Random(_substitute(value.source, found), name)
            for key, attribute in value.source.attributes.items():
                if any(isinstance(cell, Random) for cell in _cells(attribute.value)):
                    raise value.source.error(key, "cannot be another random variable")
        found[name] = _resolve(value, found, line)

    for name, value in overrides.items():
        assign(name, value, 0)
    for command in commands:
        match command.name, command.arguments, command.get("name"):
            case "set", (Variable(name), value), _:
                assign(name, value, command.line)
            case "define randvar", _, Variable(name):
                rest = {key: a for key, a in command.attributes.items() if key != "name"}
                assign(name, Random(Command("randvar", command.line, (), rest)), command.line)
            case "define randvar", _, _:
                raise command.error("name", "must be a variable")
    return found


def _resolve(value: Value, variables: Mapping[str, Value], line: int) -> Value:
    if isinstance(value, tuple):
        return tuple(tuple(_resolve(cell, variables, line) for cell in row) for row in value)
    if not isinstance(value, Variable):
        return value
    if value.name not in variables:
        raise WmlError(line, f"${value.name} is not set. {suggest(value.name, variables)}")
    return variables[value.name]


def _substitute(command: Command, variables: MutableMapping[str, Value]) -> Command:
    if command.name == "define flowop":
        own = [key[1:] for key in command.attributes if key.startswith("$")]
        variables = ChainMap({name: Variable(name) for name in own}, variables)
    attributes = {
        key: Attribute(found.name, _resolve(found.value, variables, found.line), found.line)
        for key, found in command.attributes.items()
    }
    return replace(
        command,
        arguments=tuple(_resolve(value, variables, command.line) for value in command.arguments),
        attributes=attributes,
        body=tuple(_substitute(member, variables) for member in command.body),
    )


def _cells(value: Value) -> Iterable[Value]:
    return (cell for row in value for cell in row) if isinstance(value, tuple) else (value,)


def _length(values: Iterable[Value]) -> int:
    """Return about how long the values are when written out."""
    return sum(
        _length(found.value for found in cell.source.attributes.values())
        if isinstance(cell, Random)
        else len(str(cell)) + 1
        for value in values
        for cell in _cells(value)
    )


def _check_expansion(commands: Iterable[Command], variables: Mapping[str, Value]) -> None:
    length = 0
    for command in walk(commands):
        values = [*command.arguments, *(found.value for found in command.attributes.values())]
        if command.name == "system":
            names = re.findall(r"\$(\w+)", str(command.arguments[0]) if command.arguments else "")
            values += [variables.get(name, "") for name in names]
        for cell in (cell for value in values for cell in _cells(value)):
            if (length := length + _length([cell])) > MAX_EXPANDED:
                limit = format_size(MAX_EXPANDED)
                raise WmlError(command.line, f"the variables expand past the limit of {limit}")


def _check_attributes(command: Command) -> None:
    family = "flowop" if command.name.startswith("flowop ") else command.name
    if family not in _ATTRIBUTES:
        return
    valid = _ATTRIBUTES[family].split()
    for key, found in command.attributes.items():
        if key not in valid and not (key.startswith("$") and family.endswith("flowop")):
            spelt = [*valid, "filesetname"] if family == "flowop" else valid
            problem = f"{command.name} has no attribute {found.name!r}"
            raise WmlError(found.line, f"{problem}. {suggest(found.name, spelt)}")
    if family not in ("eventgen", "cvar", "randvar"):
        name = command.get("name")
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise command.error("name", "must be a letter, then up to 99 letters, digits, ._-")


def _check_command(command: Command) -> None:
    """Refuse what no Filebench has.  Each engine refuses what it alone lacks."""
    word = command.name.partition(" ")[0]
    if word in KEYWORDS:
        raise WmlError(command.line, f"expected a comma before {word!r}")
    if word not in _COMMANDS | _REFUSED:
        raise WmlError(command.line, f"unknown command {word!r}. {suggest(word, _COMMANDS)}")


def _fileset(command: Command) -> Fileset:
    folders = command.number("leafdirs", 0, most=MAX_ENTRIES)
    entries = 1
    if command.name == "define fileset":
        entries = command.number("entries", 0 if folders else None, int(not folders), MAX_ENTRIES)
    if isinstance(command.get("prealloc"), bool):
        percent = 100 * command.flag("prealloc")
    else:
        percent = command.number("prealloc", 0, most=100)
    if command.flag("cached"):
        raise command.error("cached", "is not supported: use the workload's warmup")
    width = 0 if isinstance(command.get("dirwidth"), Random) else command.number("dirwidth", 0)
    width = min(width, MAX_ENTRIES) if width > 1 else MAX_ENTRIES
    name = str(command.get("name"))
    return Fileset(name, entries, percent, width, folders, sizes.of_files(command))


def _seconds(commands: tuple[Command, ...]) -> int | None:
    match (commands[-1].name, *commands[-1].arguments) if commands else ():
        case ("run",) | ("psrun",) | ("psrun", int()):
            return None
        case ("run", int(seconds)) | ("psrun", int(), int(seconds)) if 0 <= seconds <= 7 * 86400:
            return int(seconds) or None
        case ("run" | "psrun" as name, *_):
            raise WmlError(commands[-1].line, f"{name} takes a number of seconds, up to a week's")
    return None


def _check_names(script: Script) -> None:
    filesets: set[str] = set()
    for command in script.named("define file", "define fileset"):
        if str(command.get("name")) in filesets:
            raise command.error("name", f"{command.get('name')!r} is taken")
        filesets.add(str(command.get("name")))
    composites = {str(command.get("name")) for command in script.named("define flowop")}
    kinds, names = (
        OPERATIONS | CONTROLS | composites,
        {str(op.get("name")) for op in script.flowops},
    )
    for flowop in script.flowops:
        if (kind := kind_of(flowop)) not in kinds:
            raise WmlError(flowop.line, f"unknown flowop {kind!r}. {suggest(kind, kinds)}")
        _check_reference(flowop, "filename", filesets)
        _check_reference(flowop, "target", names)


def _check_reference(flowop: Command, key: str, valid: Collection[str]) -> None:
    name = flowop.get(key)
    if not isinstance(name, Variable | None) and str(name) not in valid:
        raise flowop.error(key, f"{name!r} is not defined. {suggest(str(name), valid)}")


def _check_totals(script: Script) -> None:
    threads = sum(count for _, count in script.threads)
    if not threads or not script.operations or not script.filesets:
        raise WmlError(None, "it needs a file or a fileset, and a process with threads that use it")
    if threads > MAX_THREADS:
        raise WmlError(None, f"it has {threads} threads, and the limit is {MAX_THREADS}")
    flowops = 0
    for process in script.named("define process"):
        if any(thread.number("instances", 1) for thread in process.body):
            flowops += process.number("instances", 1) * sum(len(t.body) for t in process.body)
        if flowops > MAX_FLOWOPS:
            problem = f"times the flowops exceeds the limit of {MAX_FLOWOPS:,}"
            raise process.error("instances", problem)
    for command in script.named("eventgen"):
        command.number("rate", None, most=10**9)
