"""The balloon manager's loop and command, against mock QEMUs."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from pagecommons.base.units import MIB
from support.balloon_manager import LIMIT_S, managing, write_config, write_host
from support.mock_qmp import MockQemu, Refusal

COMMAND = [sys.executable, "-m", "pagecommons.balloon"]


@pytest.fixture
def qemu(tmp_path):
    def start(name, **options):
        started = MockQemu(tmp_path / name, **options)
        stack.callback(started.end)
        return started

    with ExitStack() as stack:
        yield start


@pytest.fixture
def file(tmp_path):
    def write(host='budget = "600 MiB"', names="ab", timeout=10):
        guests = {name: (name, 100, weight) for weight, name in enumerate(names, start=1)}
        return write_config(tmp_path, host, guests, f'timeout = "{timeout} s"')

    return write


def mib(*guests):
    return [guest.size // MIB for guest in guests]


def rounds(manager, guest, count=8):
    goal = guest.commands.count("query-status") + count
    manager.until(lambda: guest.commands.count("query-status") >= goal)


def command(*words):
    return subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=LIMIT_S)


def test_a_budget_is_shared_by_weight_and_then_nothing_is_said(qemu, file):
    a, b = qemu("a"), qemu("b", device="/machine/peripheral-anon/device[3]")
    b.dimms = [128 * MIB]
    with managing(file()) as manager:
        manager.until(lambda: mib(a, b) == [200, 400])
        said, sent = list(manager.lines), list(a.targets)
        rounds(manager, a)
        assert (manager.lines, a.targets) == (said, sent)
    assert [target // MIB for target in sent] == [448, 384, 320, 256, 200]
    assert said[-1] == (
        "a: shrink from 256 to 200 MiB: the guests are over the budget; "
        "goal 200 MiB, its share by weight 1; it uses 64 MiB"
    )
    assert mib(a, b) == [200, 400]


def test_pressure_takes_and_plenty_gives_back(qemu, file, tmp_path):
    a = qemu("a")
    write_host(tmp_path, 9000, pressure=40)
    with managing(file('min_available = "1 GiB"\nmax_pressure = 10', "a")) as manager:
        manager.until_said("host: no guest can give more")
        manager.until(lambda: mib(a) == [100])
        write_host(tmp_path, 9000, pressure=7)
        manager.until_said("host: between")
        rounds(manager, a)
        (tmp_path / "meminfo").unlink()
        manager.until_said("host: unreadable")
        rounds(manager, a)
        assert mib(a) == [100]
        write_host(tmp_path, 9000)
        manager.until(lambda: mib(a) == [512])
    for note in ("under pressure", "between pressure and plenty", "unreadable", "has plenty"):
        assert len(manager.said(f"host: {note}")) == 1
    assert manager.said("a: shrink", "under pressure (MemAvailable 8.8 GiB, PSI 40)")
    assert manager.said("a: grow", "the host has plenty")


def test_a_dry_run_sends_no_target_and_counts_what_it_would_free(qemu, file, tmp_path):
    a = qemu("a")
    write_host(tmp_path, 50)
    with managing(file('min_available = "100 MiB"', "a"), dry_run=True) as manager:
        manager.until_said("a: would shrink from 448 to 412 MiB")
        rounds(manager, a)
    assert len(manager.said("would")) == 2
    assert "balloon" not in a.commands


def test_a_reading_that_hovers_is_not_told_again(qemu, tmp_path):
    a = qemu("a")
    path = write_config(tmp_path, 'min_available = "1 GiB"', {"a": ("a", 100, 1)})
    path.write_text(path.read_text().replace('settle = "300 ms"', 'settle = "1 h"'))
    write_host(tmp_path, 2050)
    with managing(path) as manager:
        manager.until_said("host: has plenty")
        for available in (2040, 2050, 2040):
            write_host(tmp_path, available)
            rounds(manager, a, 2)
    assert len(manager.said("host:")) == 1


def test_guests_come_go_and_restart(qemu, file):
    a = qemu("a")
    with managing(file()) as manager:
        rounds(manager, a)
        assert len(manager.said("b: not managed: it is absent")) == 1
        for _ in range(2):
            b = qemu("b")
            manager.until(lambda b=b: mib(a, b) == [200, 400])
            b.end()
            manager.until(lambda: mib(a) == [512])


def test_a_restarted_manager_carries_on_from_the_sizes(qemu, file, tmp_path):
    a = qemu("a")
    a.size, a.target = 300 * MIB, 120 * MIB
    write_host(tmp_path, 1500)
    with managing(file('min_available = "1 GiB"', "a")) as manager:
        manager.until_said("a: keep at 300 MiB")
        rounds(manager, a)
    assert a.targets == [300 * MIB]


def test_a_qemu_that_never_answers_holds_up_no_other(qemu, file):
    a, b = qemu("a", ram=1000 * MIB), qemu("b")
    b.hung = True
    with managing(file(timeout=3600)) as manager:
        manager.until(lambda: mib(a) == [600])


def test_a_hung_qemu_still_counts_and_is_taken_on_again(qemu, file):
    a, b = qemu("a"), qemu("b")
    with managing(file(timeout=2)) as manager:
        manager.until(lambda: mib(a, b) == [200, 400])
        b.hung = True
        manager.until_said("b: not managed: its QEMU does not answer", "400 MiB count")
        rounds(manager, a)
        b.hung = False
        manager.until_said("b: keep at 400 MiB")
    assert a.targets[-1] == min(a.targets) == 200 * MIB
    assert not manager.said("grow")


def test_a_paused_guest_is_left_alone(qemu, file):
    a, b = qemu("a"), qemu("b", ram=450 * MIB)
    b.running = False
    with managing(file()) as manager:
        manager.until(lambda: mib(a) == [150])
        assert manager.said("b: not managed: it is not running (paused)")
        assert not b.targets
        b.running = True
        manager.until(lambda: mib(a, b) == [200, 400])


def test_a_reset_guest_has_all_its_ram_until_its_driver_speaks(qemu, file):
    a, b = qemu("a"), qemu("b")
    with managing(file()) as manager:
        manager.until(lambda: mib(a, b) == [200, 400])
        b.driver = False
        b.events.append("RESET")
        manager.until_said("the budget cannot be met", "12 MiB over")
        b.size, b.driver = b.ram, True
        manager.until(lambda: mib(a, b) == [200, 400])
    assert not manager.said("by itself")
    assert not manager.said("it uses 0 MiB")


def test_guests_without_a_device_or_a_driver(qemu, file):
    a, b, c = qemu("a"), qemu("b", ram=128 * MIB, device=None), qemu("c", ram=128 * MIB)
    c.driver = False
    with managing(file(names="abc", timeout=2)) as manager:
        manager.until(lambda: mib(a) == [344])
        manager.until_said("c: not managed: it sends no statistics")
        assert len(manager.said("b: not managed: it has no balloon device")) == 1
        assert not b.targets and not c.targets
        b.device, c.driver = "/machine/peripheral/plugged", True
        manager.until(lambda: b.targets and c.targets)


@pytest.mark.parametrize(
    ("asked", "reply", "message"),
    [
        ("query-status", [], "does not answer as a QMP monitor does"),
        ("qom-get", {"stats": {}}, "does not answer as a QMP monitor does"),
        ("query-balloon", Refusal("no MMU"), "its balloon cannot be used: no MMU"),
        ("balloon", Refusal("busy"), "its QEMU refused a command: busy"),
    ],
)
def test_a_strange_reply_is_survived(qemu, file, asked, reply, message):
    a = qemu("a")
    a.replies[asked] = reply
    with managing(file('budget = "400 MiB"', "a", timeout=2)) as manager:
        manager.until_said("a: not managed", message)
        a.replies.clear()
        manager.until(lambda: mib(a) == [400])


def test_a_human_monitor_in_place_of_qmp(file, tmp_path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "a"))
        listener.listen()
        with managing(file(names="a")) as manager, listener.accept()[0] as client:
            client.sendall(b"QEMU 7.2.0 monitor - type 'help' for more information\r\n(qemu) ")
            manager.until_said("does not answer as a QMP monitor does")


def test_a_socket_in_a_deep_folder(qemu, tmp_path):
    (tmp_path / (deep := "é" * 100)).mkdir()
    a = qemu(f"{deep}/a")
    with managing(write_config(tmp_path, 'budget = "500M"', {"a": (a.path, 100, 1)})) as manager:
        manager.until(lambda: mib(a) == [500])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_cleanly_even_beside_a_hung_qemu(qemu, file, number):
    a, b = qemu("a"), qemu("b")
    # A shell starts its background jobs with SIGINT ignored.
    words = ["env", "--default-signal", *COMMAND, "--config", file(timeout=3600)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            assert any(b"to 200 MiB" in line for line in child.stdout)
            b.hung = True
            time.sleep(0.3)
            child.send_signal(number)
            out, err = child.communicate(timeout=LIMIT_S)
        finally:
            child.kill()
    assert (child.returncode, err) == (0, b"")
    assert out.endswith(b"stopped; the balloons stay as they are\n")
    assert mib(a, b) == [200, 400]


def test_once_and_release(qemu, file):
    a, b, path = qemu("a"), qemu("b"), file(names="abc", timeout=2)
    assert command("--config", path, "--once").returncode == 0
    assert mib(a, b) == [448, 448]
    assert "a: would release" in command("--config", path, "--release", "--dry-run").stdout
    assert mib(a, b) == [448, 448]
    b.hung = True
    done = command("--config", path, "--release")
    assert (done.returncode, done.stderr) == (1, "error: could not reach b\n")
    assert mib(a, b) == [512, 448]


def test_a_host_file_that_is_missing_at_the_start_is_a_mistake(file):
    done = command("--config", file("max_pressure = 10"))
    assert done.returncode == 2
    assert done.stderr.startswith("error: host.pressure: ")


def test_the_command_imports_none_of_the_harness():
    code = "import sys, pagecommons.balloon.command; print(*sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {n.split(".")[1] for n in names if n.startswith("pagecommons.")} == {"balloon", "base"}
    assert not {"invoke", "paramiko", "pandas", "scipy", "duckdb", "jinja2"} & set(names)
