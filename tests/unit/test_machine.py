"""What can be shown about guests without booting one."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import cache
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import GIB, MIB
from pagecommons.machine import (
    DiskSpec,
    GuestError,
    GuestSpec,
    accelerator,
    check_resources,
    choose_accelerator,
    folders,
    monitor,
    processes,
    qemu,
    resources,
    sockets,
)
from pagecommons.machine.disk import make_disk
from pagecommons.machine.record import Record
from pagecommons.machine.stack import Symbols
from support.guests import eventually, processes_in

KERNEL = SimpleNamespace(bzimage=Path("bzImage"))


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize(
    "fields",
    [
        {"name": "../up"},
        {"name": "$(reboot)"},
        {"name": "a,b=c"},
        {"name": ""},
        {"memory": 8 * MIB},
        {"cpus": 0},
        {"cpus": 65},
        {"append": "a\nb"},
        {"append": "x" * 2000},
    ],
)
def test_bad_spec_is_refused(fields):
    with pytest.raises(InputError):
        GuestSpec(**{"name": "guest"} | fields)


def split_options(text: str) -> list[str]:
    """Split as QEMU does: at each comma that is not doubled."""
    return [part.replace("\0", ",") for part in text.replace(",,", "\0").split(",")]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.text(alphabet="a,= '\"$():", min_size=1))
def test_paths_stay_one_value_in_options(name):
    path = Path("/", name)
    platform = qemu.Platform("tcg", path, path, path)
    argv = qemu.command(GuestSpec("guest"), platform, path, "disk.sock", None)
    assert split_options(argv[argv.index("-drive") + 1])[-1] == f"file={path}"
    assert split_options(argv[argv.index("-chardev") + 1])[-1] == f"logfile={path}"
    assert argv[argv.index("-kernel") + 1] == str(path)


def test_ssh_port_is_read_from_the_monitor():
    table = (
        "Hub -1 (ssh):\r\n  Protocol[State]    FD  Source Address  Port   Dest. Address  Port\r\n"
        "  TCP[ESTABLISHED]   21       127.0.0.1 40000       10.0.2.15    22     0     0\r\n"
        "  TCP[HOST_FORWARD]  13       127.0.0.1 43211       10.0.2.15    22     0     0\r\n"
    )
    assert monitor.parse_ssh_port(table) == 43211
    with pytest.raises(GuestError):
        monitor.parse_ssh_port(table.replace("127.0.0.1", "*"))


def test_socket_in_a_deep_folder_is_reached(tmp_path):
    folder = tmp_path / ("x" * 150)
    folder.mkdir()
    with socket.socket(socket.AF_UNIX) as server:
        with chdir(folder):
            server.bind(sockets.from_inside(folder / "s"))
        server.listen()
        with sockets.connect(folder / "s") as client, server.accept()[0] as accepted:
            client.sendall(b"x")
            assert accepted.recv(1) == b"x"


def test_record_is_read_back(tmp_path):
    spec = GuestSpec("a", append="x='y'", disk=DiskSpec("hdd", image=tmp_path / "\udcff"))
    record = Record(spec, "address", "tcg", "perf", Symbols(tmp_path, tmp_path), tmp_path)
    record.save(tmp_path)
    assert Record.load(tmp_path) == record


def test_too_much_memory_is_refused_with_both_figures(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: GIB)
    specs = [GuestSpec("a", 896 * MIB), GuestSpec("b", 896 * MIB)]
    with pytest.raises(PagecommonsError, match=r"need 2 GiB of memory.* has 1 GiB"):
        check_resources(specs)
    check_resources(specs, freed=GIB)


def test_too_much_disk_is_refused_with_both_figures():
    with pytest.raises(PagecommonsError, match=r"need 1073741824 GiB, .* has [\d.]+ .iB free"):
        check_resources([GuestSpec("a", disk=DiskSpec(size=GIB * GIB))])


def test_a_containers_memory_limit_counts(tmp_path):
    files = {
        "proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable: 8388608 kB\n",
        "proc/self/cgroup": "0::/outer/inner\n",
        "sys/fs/cgroup/outer/memory.max": f"{GIB}\n",
        "sys/fs/cgroup/outer/memory.stat": f"anon {24 * MIB}\nfile {GIB}\nshmem 0\n",
        "sys/fs/cgroup/outer/inner/memory.max": "max\n",
        "sys/fs/cgroup/outer/inner/memory.stat": "anon 0\nshmem 0\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert resources.available_memory(tmp_path) == 1000 * MIB


@pytest.fixture
def fake_qemu(tmp_path, monkeypatch):
    """Return a function that sets what QEMU does under each accelerator, and counts its runs."""
    program = tmp_path / "qemu"
    (tmp_path / "kvm").touch()
    monkeypatch.setattr(qemu, "PROGRAM", str(program))
    monkeypatch.setattr(accelerator, "DEVICE", tmp_path / "kvm")
    acts = {
        "boots": "echo 'VFS: Unable to mount root fs' >console",
        "hangs": "exec sleep 60",
        "refuses": "echo 'failed to initialize kvm'; exit 1",
    }

    def install(kvm, tcg="boots"):
        if kvm == "hangs":
            monkeypatch.setitem(accelerator.SILENCE_S, "kvm", 0.3)
        program.write_text(
            f'#!/bin/sh\necho >>"$0.runs"\n'
            f'case "$*" in *"-accel kvm"*) {acts[kvm]} ;; *) {acts[tcg]} ;; esac\n'
        )
        program.chmod(0o755)
        return lambda: len(program.with_suffix(".runs").read_text())

    return install


def test_working_kvm_is_chosen_and_remembered(fake_qemu, capsys):
    runs = fake_qemu("boots")
    assert [choose_accelerator(wanted, KERNEL) for wanted in ("auto", "kvm")] == ["kvm", "kvm"]
    assert runs() == 1
    assert "Accelerator: kvm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("act", "reason"), [("hangs", "printed nothing"), ("refuses", "failed to initialize kvm")]
)
def test_kvm_that_opens_and_runs_nothing(fake_qemu, capsys, act, reason):
    runs = fake_qemu(act)
    assert choose_accelerator("auto", KERNEL) == "tcg"
    assert reason in capsys.readouterr().err
    before = runs()
    assert choose_accelerator("auto", KERNEL) == "tcg"
    assert reason in capsys.readouterr().err
    assert runs() == before
    with pytest.raises(PagecommonsError, match=reason):
        choose_accelerator("kvm", KERNEL)
    assert runs() > before
    assert not processes_in(cache.directory("run"))


def test_a_broken_kernel_is_not_held_against_kvm(fake_qemu, capsys):
    fake_qemu("refuses", tcg="refuses")
    for _ in range(2):
        assert choose_accelerator("auto", KERNEL) == "tcg"
    assert "remembered" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "reason"), [(FileNotFoundError, "does not exist"), (PermissionError, "may not open")]
)
def test_kvm_that_does_not_open(monkeypatch, capsys, error, reason):
    def refuse(*_):
        raise error

    monkeypatch.setattr(accelerator, "os", SimpleNamespace(open=refuse, close=None, O_RDWR=0))
    assert choose_accelerator("auto", KERNEL) == "tcg"
    assert reason in capsys.readouterr().err
    with pytest.raises(PagecommonsError, match=reason):
        choose_accelerator("kvm", KERNEL)


def test_sweep_removes_only_abandoned_folders():
    abandoned = cache.directory("run", "command-killed")
    standing = cache.directory("run", "guests-kept")
    with folders.temporary() as mine:
        folders.sweep()
        assert (mine.exists(), abandoned.exists(), standing.exists()) == (True, False, True)
    assert not mine.exists()


# Stands for a command that starts a guest, with `sleep` in QEMU's place.
OWNER = """
import sys, time
from pathlib import Path
from pagecommons.machine import processes
from pagecommons.machine.disk import open_disk
with processes.launch(Path(sys.argv[1]), open_disk(Path(sys.argv[1])), ["sleep", "600"], []) as it:
    it.release() if sys.argv[2] == "release" else time.sleep(600)
"""


@pytest.fixture
def home(tmp_path):
    folder = tmp_path / ("deep" * 40)
    make_disk(DiskSpec(size=8 * MIB), folder)
    yield folder
    processes.end(folder)


def await_children(home):
    assert eventually(lambda: {"nbdkit", "sleep"} <= set(processes_in(home).values()))


def test_nothing_survives_a_killed_command(home):
    with subprocess.Popen([sys.executable, "-c", OWNER, home, "hold"]) as owner:
        try:
            await_children(home)
        finally:
            owner.kill()
    assert eventually(lambda: not processes_in(home))


def test_released_guest_lasts_until_ended(home):
    subprocess.run([sys.executable, "-c", OWNER, home, "release"], check=True)
    await_children(home)
    assert processes.running(home)
    processes.end(home)
    assert not processes.running(home)
    assert processes.why_ended(home) == ""
    assert not processes_in(home)


@pytest.mark.parametrize(
    ("victim", "reason"),
    [("sleep", "QEMU was killed"), ("nbdkit", "disk server was killed"), ("python", "outside")],
)
def test_one_process_takes_the_others_with_it(home, victim, reason):
    subprocess.run([sys.executable, "-c", OWNER, home, "release"], check=True)
    await_children(home)
    (pid,) = (pid for pid, name in processes_in(home).items() if name.startswith(victim))
    os.kill(pid, signal.SIGKILL)
    assert eventually(lambda: not processes_in(home))
    assert reason in processes.why_ended(home)


@pytest.mark.parametrize(
    ("accelerator", "cpus", "option"),
    [("tcg", 2, "tcg,thread=single"), ("tcg", 1, "tcg"), ("kvm", 2, "kvm")],
)
def test_emulated_cpus_take_turns(accelerator, cpus, option):
    argv = qemu.bare_machine(accelerator, Path("bzImage"), 128 * MIB, cpus)

    assert argv[argv.index("-accel") + 1] == option
