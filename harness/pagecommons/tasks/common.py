"""What the tasks of one command line share."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from invoke.context import Context
from invoke.tasks import Call

from pagecommons.base.errors import InputError
from pagecommons.kernel import Kernel, build_kernel

Check = TypeVar("Check", bound=Callable[..., object])


@dataclass
class CommandLine:
    """The state of the running command, which the executor keeps up to date."""

    pending: list[Call] = field(default_factory=list)
    kernel: Kernel | None = None
    # What `build` was given, so that a kernel to compare with is built from the same.
    source: Path | None = None
    configs: list[Path] = field(default_factory=list)
    # Unwound when the last task has ended, however it ends.
    cleanup: ExitStack = field(default_factory=ExitStack)
    # Set under ./invoke: "install" if it may install system packages, and else "no-install".
    installer: str | None = None


command_line = CommandLine()
prechecks: dict[str, Callable[..., object]] = {}


def precheck(task_name: str) -> Callable[[Check], Check]:
    """Have a function see a task's options, as keywords, before any task of the command runs.

    A mistake in the last task of `build boot bench` then costs no build.
    """

    def register(check: Check) -> Check:
        prechecks[task_name] = check
        return check

    return register


def kernel_for(c: Context, flavour: str | None) -> Kernel:
    """Return the kernel that an earlier task chose, unless `flavour` asks for another."""
    kernel = command_line.kernel
    if kernel is None or (flavour and flavour != kernel.flavour):
        kernel = command_line.kernel = build_kernel(flavour or "perf")
    return kernel


def build_for_tests(flavour: str) -> None:
    """Build here what the fixtures would, since pytest would hide the progress."""
    from pagecommons.image import build_image

    build_image()
    built = build_kernel(flavour)
    chosen = command_line.kernel
    if chosen and chosen.flavour == flavour and chosen.kernel_hash != built.kernel_hash:
        raise InputError("the tests cannot use a kernel that was built with --source or --config")


def followed_by(c: Context, task_name: str) -> bool:
    """Return whether that task comes later on this command line."""
    return any(call.called_as == task_name for call in command_line.pending)


def later_option(name: str) -> Any:
    """Return the first value that a later task was given for an option, or None."""
    return next((call.kwargs[name] for call in command_line.pending if call.kwargs.get(name)), None)


def path_option(option: str, value: str | None) -> Path | None:
    """Return the existing path that an option names, or None if it was not given."""
    if value is None:
        return None
    # An empty value, as from an unset shell variable, would mean the current folder.
    if not value or not Path(value).exists():
        raise InputError(f"{option} {value!r}: no such file or folder")
    return Path(value)
