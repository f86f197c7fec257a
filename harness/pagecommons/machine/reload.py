"""Rebuilds module/, and swaps the modules into running guests."""

import io
import shlex
import tarfile
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pagecommons.base import process, project, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.kernel import Build, Kernel, rebuild_modules
from pagecommons.kernel.modules import INSTALLED_IN
from pagecommons.machine import stack
from pagecommons.machine.errors import GuestError
from pagecommons.machine.guest import Guest
from pagecommons.machine.job import Streams

_SCRIPT = "swap-modules"
_STAGE = "/run/reload/new"
_UNPACK = f"rm -rf {_STAGE} && tar -xmC /run && exec bash {_STAGE}/{_SCRIPT}"
# A peer that latency control has paused is connected too.
_CONNECTED = "grep -lsx -e connected -e slow /sys/kernel/config/puma/peers/*/state"
_RECONNECT_S = 20
# Prints those of its arguments that do not come to say either.
_AWAIT_PEERS = f"""
for state; do
    until read -r now <"$state" && [[ $now = connected || $now = slow ]]; do
        [ $SECONDS -lt {_RECONNECT_S} ] || {{ echo "$state"; break; }}
        sleep 0.1
    done
done 2>/dev/null
"""


def reload(targets: Sequence[Guest], everyone: Sequence[Guest]) -> None:
    """Give `targets` the modules of the checkout, and wait for `everyone` to reconnect."""
    build = _check(targets)
    # Logging in takes a debug guest seconds, which pass while the compiler runs.
    asked = {g: g.submit(_CONNECTED) for g in everyone if not g.health.debugged}
    kernel = rebuild_modules(build)
    archive = _pack(kernel)
    peers = {g: job.wait(None, check=False).stdout.splitlines() for g, job in asked.items()}
    with ui.step("Swapping the modules"):
        swaps = [_Swap(guest, kernel, archive) for guest in targets]
        failures = [failure for swap in swaps if (failure := swap.finish())]
        _await_peers({guest: states for guest, states in peers.items() if guest.running})
    if failures:
        raise GuestError("\n".join(failures))


def _check(targets: Sequence[Guest]) -> Build:
    """Return how the guests' kernel was built, if they can take new modules."""
    for guest in targets:
        guest.watch()
        if guest.health.debugged:
            raise GuestError(
                f"gdb is attached to {guest.name}, and its breakpoints would be left in "
                "the wrong places; quit it first"
            )
    if len({guest.record.build and guest.record.build.flavour for guest in targets}) > 1:
        raise GuestError("the guests run different kernels: choose one with --vm")
    build = targets[0].record.build
    if build is None:
        raise GuestError("an older harness booted these guests; `./invoke boot` replaces them")
    if build.flavour == "stock":
        raise PagecommonsError("the guests run the stock kernel, which has no modules to reload")
    return build


def _pack(kernel: Kernel) -> bytes:
    """Return the script and module/'s modules, without what only a debugger reads."""
    tree = kernel.modules / "lib/modules" / kernel.release
    top = Path(_STAGE).relative_to("/run")
    there = top / tree.relative_to(kernel.modules)
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as tar, tempfile.TemporaryDirectory() as tmp:
        tar.add(project.root() / "vm-images" / _SCRIPT, top / _SCRIPT)
        for index in tree.glob("modules.*"):
            tar.add(index, there / index.name)
        for module in (tree / INSTALLED_IN).rglob("*.ko"):
            process.run(["strip", "--strip-debug", "-o", Path(tmp, module.name), module])
            tar.add(Path(tmp, module.name), there / module.relative_to(tree))
        # Ours may need modules of the kernel's own, which the guest has.
        link = tarfile.TarInfo(str(there / "kernel"))
        link.type, link.linkname = tarfile.SYMTYPE, f"/lib/modules/{kernel.release}/kernel"
        tar.addfile(link)
    return data.getvalue()


class _Swap:
    """The script at work in one guest."""

    def __init__(self, guest: Guest, kernel: Kernel, archive: bytes) -> None:
        self._guest = guest
        self._kernel = kernel
        console = guest.health.console
        self._offset = console.size()
        old, new = guest.record.symbols.current_modules(console.text()), kernel.modules
        notices = shlex.join([stack.swap_notice(old, new), stack.swap_notice(new, old)])
        self._job = guest.submit(f"{_UNPACK} {notices}", Streams(stdin=io.BytesIO(archive)))

    def finish(self) -> str:
        """Wait for the script, and return what went wrong, if anything."""
        guest = self._guest
        try:
            result = self._job.wait(None, check=False)
        except GuestError as error:
            return str(error)
        if result.status:
            return self._describe_failure(result.stderr)
        for line in result.stderr.splitlines():
            ui.warn(f"{guest.name}: {line}")
        symbols = replace(guest.record.symbols, modules=self._kernel.modules)
        guest.record = replace(guest.record, symbols=symbols, build=self._kernel.build)
        guest.record.save(guest.folder)
        swapped = ", ".join(result.stdout.split()) or "nothing, as none is loaded"
        ui.say(f"{guest.name} has modules {self._kernel.modules_hash}; reloaded {swapped}")
        return ""

    def _describe_failure(self, complaint: str) -> str:
        health = self._guest.health
        health.console.settle()
        log = health.quote(health.console.text(self._offset).rstrip())
        health.console.skip()
        return (
            f"{self._guest.name} keeps its old modules and their settings:\n"
            f"{process.tail(complaint)}\nIts kernel's log:\n{log or '    (nothing)'}"
        )


def _await_peers(peers: dict[Guest, list[str]]) -> None:
    jobs = {
        guest: guest.submit(f"set -- {shlex.join(states)}\n{_AWAIT_PEERS}")
        for guest, states in peers.items()
        if states
    }
    for guest, job in jobs.items():
        for state in job.wait(None).stdout.splitlines():
            ui.warn(f"PUMA on {guest.name} has not reconnected to {Path(state).parent.name}")
