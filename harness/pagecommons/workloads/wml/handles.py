"""Follows a thread's loop, to find the misuses of an fd that would end a run."""

from dataclasses import dataclass, field

from pagecommons.workloads.wml.script import CONTROLS, OPERATIONS, Script, kind_of
from pagecommons.workloads.wml.syntax import Command, Random, WmlError

_OPENING = ("openfile", "createfile")
_READING = ("read", "readwholefile")
_WRITING = ("write", "writewholefile", "appendfile", "appendfilerand", "aiowrite")


@dataclass
class _Handles:
    """A thread's fds: the fileset of the file that each has or last had, and which are open."""

    filesets: dict[int, str] = field(default_factory=dict)
    open: set[int] = field(default_factory=set)
    deleting_open: list[Command] = field(default_factory=list)


def check(thread: Command, script: Script) -> list[Command]:
    """Raise WmlError for a misuse, and return the flowops that delete a file which it has open."""
    if not all(map(_is_predictable, thread.body)):
        return []
    handles = _Handles()
    # By then the loop repeats itself.
    for flowop in thread.body * 3:
        for _ in range(min(flowop.number("iters", 1), 2)):
            _follow(flowop, handles)
            if kind_of(flowop) in (*_READING, *_WRITING):
                name = handles.filesets[flowop.number("fd", 0)]
                barred = "writeonly" if kind_of(flowop) in _READING else "readonly"
                if script.definitions[name].flag(barred):
                    raise WmlError(flowop.line, f"{flowop.name}: {name!r} is {barred}")
    return handles.deleting_open


def _is_predictable(flowop: Command) -> bool:
    kind = kind_of(flowop)
    plain = kind in OPERATIONS | CONTROLS and not kind.startswith("finishon")
    return plain and not flowop.get("opennext") and not isinstance(flowop.get("iters"), Random)


def _follow(flowop: Command, handles: _Handles) -> None:
    kind, fd, named = kind_of(flowop), flowop.number("fd", 0), flowop.get("filename")

    def require(condition: object, problem: str) -> None:
        if not condition:
            raise WmlError(flowop.line, f"{flowop.name}: {problem}")

    if kind in (*_OPENING, *_READING, *_WRITING):
        if fd not in handles.open:
            require(named, f"fd {fd} is not open, and it names no file or fileset")
            handles.filesets[fd] = str(named)
            handles.open.add(fd)
        else:
            require(kind not in _OPENING, f"fd {fd} is still open")
            held = handles.filesets[fd]
            require(not fd or named in (None, held), f"fd {fd} has a file of {held!r}")
        source = flowop.number("srcfd", 0) or fd
        require(source in handles.filesets, f"srcfd {source} has had no file")
    elif kind in ("closefile", "fsync"):
        require(fd in handles.open, f"fd {fd} is not open")
        if kind == "closefile":
            handles.open.remove(fd)
    elif kind == "deletefile" and fd and fd in handles.open:
        handles.deleting_open.append(flowop)
    elif kind == "deletefile" and fd and fd in handles.filesets:
        del handles.filesets[fd]
    elif kind == "deletefile" or (kind == "statfile" and not (fd and fd in handles.open)):
        require(named, "it names no file or fileset")
