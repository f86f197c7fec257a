"""Compiles a script for flowrun, and refuses what that cannot run.

vm-images/tools/flowrun/plan.c reads the result, and trusts it to use each fd properly.
"""

from collections.abc import Mapping

from pagecommons.base.units import GIB, MIB
from pagecommons.workloads.wml import handles
from pagecommons.workloads.wml.script import Fileset, Script, kind_of, walk
from pagecommons.workloads.wml.syntax import Command, WmlError

_COMMANDS = (
    *("define file", "define fileset", "define process", "thread", "eventgen"),
    *("create files", "create filesets", "echo", "usage", "run"),
)
_SIZED = ("read", "write", "appendfilerand")
_WHOLE = ("readwholefile", "writewholefile")
_LIMITS = ("opslimit", "bwlimit")
FLOWOPS = (
    *(*_SIZED, *_WHOLE, *_LIMITS),
    *("openfile", "createfile", "closefile", "deletefile", "statfile", "fsync", "delay"),
)
_LACKING = (
    *("dirgamma", "dirdepthrv", "leafdirs", "nice", "useism", "ioprio"),
    *("opennext", "indexed", "blocking", "highwater"),
)
_FLAGS = ("random", "directio", "dsync", "noreadahead")
_LAST_FD = 127
_SECTOR = 512
_READ_ONLY, _WRITE_ONLY, _READ_WRITE = range(3)


def compile_plan(script: Script) -> str:
    """Return the text that flowrun reads."""
    _check_supported(script)
    rates = [command.number("rate", None) for command in script.named("eventgen")]
    filesets = [_fileset(each, script.definitions[each.name]) for each in script.filesets]
    places = {fileset.name: index for index, fileset in enumerate(script.filesets)}
    processes: list[list[str]] = []
    for process in script.named("define process"):
        if any(thread.number("instances", 1) for thread in process.body) and (
            instances := process.number("instances", 1)
        ):
            processes += instances * [[_thread(each, script, places) for each in process.body]]
    threads = [f"thread {number} {text}" for number, own in enumerate(processes) for text in own]
    head = _words("plan", rates[-1] if rates else 0, len(filesets), len(processes), len(threads))
    return "".join([head, *filesets, *threads])


def _lacks(line: int, what: str) -> WmlError:
    advice = "`bench --filebench PATH` runs the real program"
    return WmlError(line, f"the built-in engine does not support {what}; {advice}")


def _check_supported(script: Script) -> None:
    for command in walk(script.commands):
        if command.name.startswith("flowop "):
            if kind_of(command) not in FLOWOPS:
                raise _lacks(command.line, f"the flowop {kind_of(command)!r}")
        elif command.name == "set mode":
            if command.arguments != ("quit", "timeout"):
                words = " ".join(map(str, command.arguments))
                raise _lacks(command.line, f"the command 'set mode {words}'")
        elif command.name not in _COMMANDS:
            raise _lacks(command.line, f"the command {command.name!r}")
        for key, found in command.attributes.items():
            # dirgamma=0 asks for folders of equal width, which they are.
            if (key in _LACKING or key[0] == "$") and (key, found.value) != ("dirgamma", 0):
                raise _lacks(found.line, f"the attribute {found.name!r}")


def _words(*words: object) -> str:
    return " ".join(map(str, words)) + "\n"


def _fileset(fileset: Fileset, command: Command) -> str:
    sizes = fileset.sizes
    if sizes.tabular:
        raise _lacks(command.attributes["size"].line, "a size from a 'randtable'")
    command.number("dirwidth", 0)
    access = _WRITE_ONLY if command.flag("writeonly") else _READ_WRITE
    return _words(
        *("fileset", fileset.name, fileset.entries, fileset.present, fileset.width),
        _READ_ONLY if command.flag("readonly") else access,
        *map(float, (sizes.base, sizes.spread, sizes.shape, sizes.round, sizes.low, sizes.high)),
    )


def _thread(thread: Command, script: Script, filesets: Mapping[str, int]) -> str:
    memsize = thread.number("memsize", 0)
    head = _words(thread.number("instances", 1), memsize, len(thread.body))
    names = {str(each.get("name")): n for n, each in reversed(list(enumerate(thread.body)))}
    steps = [_step(flowop, memsize, filesets, names) for flowop in thread.body]
    if deleting_open := handles.check(thread, script):
        raise _lacks(deleting_open[0].line, "'deletefile' of an fd that is still open")
    return "".join([head, *steps])


def _step(
    flowop: Command, memsize: int, filesets: Mapping[str, int], flowops: Mapping[str, int]
) -> str:
    name, fd = flowop.get("filename"), flowop.number("fd", 0, most=_LAST_FD)
    return _words(
        *(kind_of(flowop), flowop.get("name"), -1 if name is None else filesets[str(name)]),
        *(fd, flowop.number("srcfd", 0, most=_LAST_FD) or fd, _target(flowop, flowops)),
        *(flowop.number("iters", 1, least=1), _iosize(flowop, memsize)),
        *(flowop.number("workingset", 0), flowop.number("value", 0, most=10**6)),
        *(int(flowop.flag(key)) for key in _FLAGS),
    )


def _target(flowop: Command, flowops: Mapping[str, int]) -> int:
    if (target := flowop.get("target")) is None:
        return -1
    if str(target) not in flowops:
        raise flowop.error("target", f"{target!r} is not a flowop of this thread")
    return flowops[str(target)]


def _iosize(flowop: Command, memsize: int) -> int:
    if kind_of(flowop) in _SIZED:
        iosize = flowop.number("iosize", None, 1, GIB)
    elif kind_of(flowop) in _WHOLE:
        iosize = flowop.number("iosize", 0, 0, GIB) or min(memsize or MIB, MIB)
    else:
        return 0
    if 0 < memsize < iosize:
        raise flowop.error("iosize", f"is more than the thread's memsize, {memsize}")
    if flowop.flag("directio") and iosize % _SECTOR:
        raise flowop.error("iosize", f"must be a multiple of {_SECTOR} with directio")
    return iosize
