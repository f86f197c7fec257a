"""Tasks for debugging the kernel and its modules in running guests."""

from typing import Any

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base.errors import InputError
from pagecommons.tasks.common import precheck
from pagecommons.tasks.guests import VM_HELP, using, using_all


@task(auto_shortflags=False, help={"vm": "which guest (default: all that run)"})
def reload(c: Context, vm: str | None = None) -> None:
    """Rebuild module/ and swap the modules into the running guests, keeping their settings."""
    from pagecommons.machine import reload as reloading

    with using_all(vm) as (chosen, running):
        reloading.reload(chosen, running)


@precheck("gdb")
def _check_gdb(cmd: list[str] | None = None, **_: Any) -> None:
    if not all(map(str.strip, cmd or ())):
        raise InputError("--cmd needs a gdb command, such as --cmd bt")


@task(
    auto_shortflags=False,
    iterable=["cmd"],
    help={"vm": VM_HELP, "cmd": "run this gdb command and detach; may be repeated"},
)
def gdb(c: Context, vm: str | None = None, cmd: list[str] | None = None) -> None:
    """Attach gdb to a guest's kernel, with its modules' symbols.  The guest runs on afterwards."""
    from pagecommons.machine import debugger

    with using(vm) as guest:
        code = debugger.attach(guest, cmd or ())
    if code:
        raise Exit(code=code)
