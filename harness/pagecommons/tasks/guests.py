"""Tasks that boot guests and work in them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invoke.context import Context
from invoke.exceptions import Exit
from invoke.tasks import task

from pagecommons.base import textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError, choose
from pagecommons.base.units import MIB, format_size, parse_duration, parse_size
from pagecommons.tasks.common import command_line, followed_by, kernel_for, later_option, precheck

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest, GuestSpec

VM_HELP = "which guest; needless if there is only one"
NODES_HELP = "how many guests a pool has, from 3 (the default) to 8"
_NO_GUESTS = "no guests are running; `./invoke boot` starts some"
_USING_GUESTS = {"exec", "ssh", "push", "pull", "console", "status", "reload", "gdb"}

# The guests of a `boot` that comes before `bench`, and what ends them.
_chained: dict[str, "Guest"] = {}
_chain = ExitStack()


def parse_nodes(nodes: str | None) -> int | None:
    """Return the number that --nodes gives, if any."""
    try:
        return None if nodes is None else int(nodes)
    except ValueError:
        raise InputError(f"--nodes needs a whole number, not {nodes!r}") from None


def _specs(
    topology: str = "pair",
    memory: str | None = None,
    cpus: int = 1,
    append: str = "",
    accel: str = "auto",
    nodes: str | None = None,
    balloon: bool = False,
    **_: Any,
) -> list["GuestSpec"]:
    from pagecommons.machine import ACCELERATORS, topology_specs
    from pagecommons.machine.spec import DEFAULT_MEMORY

    choose("accelerator", accel, ACCELERATORS)
    size = DEFAULT_MEMORY if memory is None else parse_size(memory)
    if balloon and topology == "host":
        raise InputError("--balloon is not for topology host, whose guests have no socket here")
    fields = {"memory": size, "cpus": cpus, "append": append, "balloon": balloon}
    return topology_specs(topology, parse_nodes(nodes), **fields)


@precheck("boot")
def _check_boot(**options: Any) -> None:
    from pagecommons.machine import standing

    standing.check_room(_specs(**options))


@task(
    auto_shortflags=False,
    help={
        "topology": "pair (the default: borrower and lender, PUMA connected), "
        "pool (also lender2 and so on), single (guest) "
        "or host (host, with guest1 and so on inside it)",
        "nodes": f"{NODES_HELP}; or how many a host runs, from 1 to 7 (default: 2)",
        "kernel": "perf (the default), debug or stock",
        "accel": "auto (the default: KVM if a trial boot works), kvm or tcg (emulation)",
        "memory": "each guest's RAM (default: 512M); a host has its guests' and more",
        "cpus": "each guest's CPUs (default: 1)",
        "append": "more for the kernel's command line",
        "balloon": "give each guest a balloon, and write a file for `./invoke balloon`",
    },
)
def boot(
    c: Context,
    topology: str = "pair",
    kernel: str | None = None,
    accel: str = "auto",
    memory: str | None = None,
    cpus: int = 1,
    append: str = "",
    nodes: str | None = None,
    balloon: bool = False,
) -> None:
    """Boot guests, in place of any that run.  They stay up until `halt`, or until `bench`."""
    from pagecommons import machine
    from pagecommons.image import build_image, host_image
    from pagecommons.machine import standing

    specs = _specs(topology, memory, cpus, append, accel, nodes, balloon)
    inherited = None if command_line.kernel else later_option("kernel")
    image = build_image()
    built = kernel_for(c, kernel or inherited)
    if nested := topology == "host":
        host_image(image)
    accelerator = c.config["accelerator"] = machine.choose_accelerator(accel, built, nested)
    *others, last = (spec.name for spec in specs)
    title = f"Booting {', '.join(others)} and {last}" if others else f"Booting {last}"
    if followed_by(c, "bench"):
        if memory or cpus != 1 or append:
            ui.warn("`bench` boots its own guests, without this --memory, --cpus or --append")
        if balloon:
            ui.warn("`bench` boots its own guests, without this --balloon")
        _chain.close()
        command_line.cleanup.push(_chain)
        if standing.running_here():
            ui.warn("the guests of an earlier `boot` still run; `./invoke halt` ends them")
        with ui.step(title):
            cluster = _chain.enter_context(machine.start(specs, built, image, accelerator))
            _chain.callback(_chained.clear)
            _chained.update(cluster)
            _connect(cluster, built.flavour)
        _make_way_for_bench()
        return
    with ui.step(title), standing.boot(specs, built, image, accelerator) as cluster:
        _connect(cluster, built.flavour)
        # A developer wants to look at a guest that warns, so it stays up.
        for guest in cluster.values():
            if faults := guest.take_faults():
                ui.warn(guest.health.describe(faults))
        written = _write_balloon_file(list(cluster.values())) if balloon else None
    if written:
        ui.say(f"`./invoke balloon` manages the balloons by {written}, which you may edit.")
    ui.say(f"Up until `./invoke halt`. Try `./invoke exec --vm {specs[0].name} --cmd 'uname -a'`.")


def balloon_file(guest: "Guest") -> Path:
    """Return where `boot --balloon` puts the manager's file for a guest and its fellows."""
    return guest.folder.with_name("balloon.toml")


def _write_balloon_file(guests: list["Guest"]) -> Path:
    from pagecommons.machine.qemu import BALLOON_SOCKET

    budget = sum(guest.spec.memory for guest in guests) * 3 // 4
    text = f'[host]\nbudget = "{budget // MIB} MiB"\n'
    for guest in guests:
        text += f'\n[guests.{guest.name}]\nqmp = "{guest.folder.name}/{BALLOON_SOCKET}"\n'
        text += f'floor = "{guest.spec.memory // 2 // MIB} MiB"\nweight = 1\n'
    textfile.replace(path := balloon_file(guests[0]), text)
    return path


def _connect(cluster: "Cluster", flavour: str) -> None:
    if any(guest.record.peers for guest in cluster.values()) and flavour != "stock":
        from pagecommons.systems import puma

        puma.connect(cluster)


def _make_way_for_bench() -> None:
    """End chained guests once no task needs them: `bench` measures in fresh ones."""
    names = (call.called_as for call in command_line.pending)
    if not _USING_GUESTS.intersection(takewhile(lambda name: name != "bench", names)):
        _chain.close()


def _guests() -> dict[str, "Guest"]:
    from pagecommons.machine import standing

    if _chained:
        return _chained
    standing.wait_for_boot()
    return standing.guests()


@contextmanager
def using(vm: str | None) -> Iterator["Guest"]:
    """Yield the guest that --vm names, and warn of what any kernel reports meanwhile."""
    guests = _guests()
    if not guests:
        raise PagecommonsError(_NO_GUESTS)
    if vm is None and len(guests) > 1:
        raise InputError(f"say which guest: --vm {' or --vm '.join(guests)}")
    guest = guests[next(iter(guests)) if vm is None else choose("guest", vm, guests)]
    with _watching(guests):
        yield guest


@contextmanager
def using_all(vm: str | None) -> Iterator[tuple[list["Guest"], list["Guest"]]]:
    """Yield the guests that --vm names, by default all that run, and then all that run.

    No other command replaces them meanwhile.
    """
    from pagecommons.machine import standing

    with standing.held():
        guests = _chained or standing.guests()
        running = [guest for guest in guests.values() if guest.running]
        if not running:
            raise PagecommonsError(_NO_GUESTS)
        chosen = running if vm is None else [guests[choose("guest", vm, guests)]]
        with _watching(guests):
            yield chosen, running


@contextmanager
def _watching(guests: dict[str, "Guest"]) -> Iterator[None]:
    from pagecommons.machine import terminal

    try:
        with terminal.reporting_faults(guests.values()):
            yield
    finally:
        for guest in guests.values():
            guest.disconnect()
    _make_way_for_bench()


@precheck("exec")
def _check_exec(cmd: str | None = None, timeout: str | None = None, **_: Any) -> None:
    if not cmd:
        raise InputError("`exec` needs a command: --cmd TEXT")
    if timeout is not None and not parse_duration(timeout):
        raise InputError("--timeout must be more than zero")


@task(
    name="exec",
    auto_shortflags=False,
    help={
        "vm": VM_HELP,
        "cmd": "shell text, run by bash as root with no input",
        "timeout": "after this long, such as 30s, dump the guest's blocked tasks and end it",
    },
)
def execute(c: Context, vm: str | None = None, cmd: str = "", timeout: str | None = None) -> None:
    """Run a command in a guest, and pass on its output and exit status."""
    from pagecommons.machine import terminal

    with using(vm) as guest:
        code = terminal.execute(guest, cmd, parse_duration(timeout) if timeout else None)
    if code:
        raise Exit(code=code)


@task(auto_shortflags=False, help={"vm": VM_HELP})
def ssh(c: Context, vm: str | None = None) -> None:
    """Open a shell in a guest."""
    from pagecommons.machine import terminal

    with using(vm) as guest:
        code = terminal.log_in(guest)
    if code:
        raise Exit(code=code)


@precheck("push")
@precheck("pull")
def _check_copy(src: str | None = None, dst: str | None = None, **_: Any) -> None:
    if not (src and dst):
        raise InputError("a copy needs both --src and --dst")


@task(
    auto_shortflags=False,
    help={"vm": VM_HELP, "src": "a file on the host", "dst": "a file or folder in the guest"},
)
def push(c: Context, vm: str | None = None, src: str = "", dst: str = "") -> None:
    """Copy a file into a guest."""
    with using(vm) as guest:
        guest.push(Path(src), dst)


@task(
    auto_shortflags=False,
    help={"vm": VM_HELP, "src": "a file in the guest", "dst": "a file or folder on the host"},
)
def pull(c: Context, vm: str | None = None, src: str = "", dst: str = "") -> None:
    """Copy a file out of a guest."""
    if dst.endswith("/") and not Path(dst).is_dir():
        raise InputError(f"{dst} is not a folder")
    with using(vm) as guest:
        guest.pull(src, Path(dst))


@task(auto_shortflags=False, help={"vm": VM_HELP, "follow": "go on printing until the guest ends"})
def console(c: Context, vm: str | None = None, follow: bool = False) -> None:
    """Print a guest's console with its stacks decoded, also after a crash."""
    from pagecommons.machine import terminal

    with using(vm) as guest:
        terminal.show_console(guest, follow)
        guest.health.console.skip()


@task
def status(c: Context) -> None:
    """List the guests, and what their kernels have reported."""
    from pagecommons.machine import standing

    guests = _chained or standing.guests()
    print("\n".join(map(_describe, guests.values())) or "No guests are running.", flush=True)
    if others := standing.running_elsewhere():
        ui.say(f"{others} more run for other checkouts; `./invoke halt --all` ends those too.")
    _make_way_for_bench()


def _describe(guest: "Guest") -> str:
    from pagecommons.machine.console import find_faults

    spec, record = guest.spec, guest.record
    faults = find_faults(guest.health.console.text())
    crashed = any(fault.kind == "panic" for fault in faults)
    state = "crashed" if crashed else "running" if guest.running else "stopped"
    facts = [record.kernel, record.accelerator, format_size(spec.memory), f"{spec.cpus} CPU"]
    if guest.nest:
        facts += [f"inside {guest.nest.host.name}", f"host cache {guest.nest.host_cache}"]
    else:
        facts.append(guest.address)
    if record.build and record.build.flavour != "stock":
        facts.append(f"modules {record.build.modules_hash}")
    if guest.health.debugged:
        facts.append("gdb attached")
    lines = [f"{guest.name}: {state} ({', '.join(facts)})"]
    return "\n".join(lines + [f"    {fault.kind}: {fault.headline}" for fault in faults])


@task(auto_shortflags=False, help={"all": "also the guests of other checkouts that use this cache"})
def halt(c: Context, all: bool = False) -> None:
    """End the guests, and discard their disks."""
    from pagecommons.machine import standing

    ended = list(_chained)
    _chain.close()
    ended += standing.halt(everywhere=all)
    ui.say(f"Halted {', '.join(ended)}." if ended else "No guests are running.")
