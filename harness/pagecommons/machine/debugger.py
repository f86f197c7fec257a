"""Attaches gdb to a running guest, through QEMU's stub."""

import os
import re
import shutil
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pagecommons.base import process, project, ui
from pagecommons.kernel import modules
from pagecommons.kernel.kbuild import GDB_SCRIPT
from pagecommons.machine import detacher, monitor, stack
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest

_SCRIPT = "gdb.commands"
_MODULES = "gdb.modules"
# The kernel's scripts are loaded by name below, and there is nothing to download.
_OPTIONS = ("-q", "-iex", "set auto-load python-scripts off", "-iex", "set debuginfod enabled off")
_NO_KILL = rf"""define hook-kill
echo Detaching instead: `{project.name()} halt` ends the guest.\n
detach
end"""
_SECTIONS = "grep -rs . /sys/module/*/sections"
_SECTION = re.compile(
    r"^/sys/module/(\w+)/sections/(\.(?:exit\.text|text|data|rodata|bss)[\w.]*):(0x[0-9a-f]+)$",
    re.MULTILINE,
)
_ANSWER_S = 20
_GRACE_S = 5


def attach(guest: Guest, commands: Sequence[str]) -> int:
    """Run gdb on the user's terminal, or with `commands` in batch, and return its status."""
    guest.watch()
    if guest.nest:
        raise GuestError(f"gdb cannot attach to {guest.name}, an inner guest, but can to its host")
    script = guest.folder / _SCRIPT
    batch = ("-nx", "-batch") if commands else ()
    argv = process.tethered(["gdb", *batch, *_OPTIONS, "-x", script, guest.record.symbols.vmlinux])
    with _detaching(guest), _opened(guest.folder) as folder:
        # A socket's own path may be too long for it.
        lines = _set_up(guest, f"/proc/self/fd/{folder}/{detacher.SOCKET}")
        # In one file, so that the first command to fail ends the batch, and fails it.
        script.write_bytes(os.fsencode("\n".join([*lines, *commands, ""])))
        _start_stub(guest.folder)
        return _run(argv, folder, interactive=not commands)


@contextmanager
def _detaching(guest: Guest) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-I", "-S", detacher.__file__],
        cwd=guest.folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Out of reach of whatever ends this command.
        start_new_session=True,
    ) as child:
        assert child.stdout is not None
        if not child.stdout.readline():
            raise GuestError(f"another gdb is attached to {guest.name}")
        yield


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _start_stub(folder: Path) -> None:
    """Not at boot: where KVM cannot debug its guests, QEMU would then refuse to start."""
    if not (folder / detacher.SOCKET).exists():
        line = f"gdbserver unix:{detacher.SOCKET},server=on,wait=off"
        reply = monitor.execute(folder, "human-monitor-command", {"command-line": line})
        if not (folder / detacher.SOCKET).exists():
            raise GuestError(f"{folder.name}: QEMU cannot start its gdb stub: {reply}")


def _set_up(guest: Guest, socket: str) -> list[str]:
    """Return the gdb commands that connect, and load the modules' symbols."""
    symbols, build = guest.record.symbols, guest.record.build
    installed = _legible_modules(guest)
    helpers = symbols.vmlinux.with_name(GDB_SCRIPT)
    lines = [_NO_KILL, "set remotetimeout 60"]
    if build:
        copy, checkout = _word(build.module_copy), _word(modules.folder())
        lines.append(_quietly(f"set substitute-path {copy} {checkout}"))
    if not helpers.exists():
        return [*lines, *_module_symbols(guest, installed), _quietly(f"target remote {socket}")]
    return [
        *lines,
        "python import os, sys; sys.dont_write_bytecode = True",
        f"source {helpers}",
        _quietly(f"target remote {socket}"),
        # It searches all of the current folder.
        f"python folder = os.getcwd(); os.chdir({str(installed)!a})",
        _quietly("lx-symbols"),
        "python os.chdir(folder)",
    ]


def _legible_modules(guest: Guest) -> Path:
    """Return a folder with copies of the guest's modules, whose sections all start at 0.

    The kernel's linker script may give .data another address.  gdb then looks for a
    module's static variables in its code, and shows nonsense.
    """
    installed = guest.record.symbols.current_modules(guest.health.console.text())
    folder = guest.folder / _MODULES
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module in installed.rglob("*.ko"):
        process.run(["objcopy", "--change-section-address", "*=0", module, folder / module.name])
    return folder


def _module_symbols(guest: Guest, installed: Path) -> list[str]:
    """Without types gdb cannot read the kernel's list of modules, so ask the guest."""
    question = guest.submit(_SECTIONS)
    question.linger(_ANSWER_S)
    if not question.done:
        ui.warn(f"{guest.name} does not answer, so gdb has no symbols of its modules")
        return []
    sections: dict[str, str] = defaultdict(str)
    for module, section, address in _SECTION.findall(question.wait(check=False).stdout):
        sections[module] += f" -s {section} {address}"
    return [
        _quietly(f"add-symbol-file {_word(file)}{places}")
        for module, places in sections.items()
        if (file := stack.find_module(installed, module))
    ]


def _quietly(command: str) -> str:
    """Return a line that keeps the command's output out of the user's."""
    return f"python _ = gdb.execute({command!a}, to_string=True)"


def _word(path: Path) -> str:
    return re.sub(r"""[\s\\'"]""", r"\\\g<0>", str(path))


def _run(argv: list[str], folder: int, interactive: bool) -> int:
    previous = signal.getsignal(signal.SIGINT)
    if interactive:
        # Ctrl-C is for gdb, to stop the guest.
        signal.signal(signal.SIGINT, lambda number, frame: None)
    stdin = None if interactive else subprocess.DEVNULL
    try:
        with subprocess.Popen(argv, stdin=stdin, pass_fds=[folder]) as gdb:
            try:
                status = gdb.wait()
            finally:
                gdb.terminate()  # First, so that it restores the terminal.
                with suppress(subprocess.TimeoutExpired):
                    gdb.wait(_GRACE_S)
                gdb.kill()
    finally:
        signal.signal(signal.SIGINT, previous)
    return status if status >= 0 else 128 - status
