"""Fault detection, on consoles saved from real guests, and stack decoding."""

import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.machine.console import Console, find_faults
from pagecommons.machine.stack import Symbols

SAVED = Path(__file__).with_name("consoles")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)


def saved(name: str) -> bytes:
    return (SAVED / f"{name}.console").read_bytes()


def kinds(text: str) -> list[str]:
    return [fault.kind for fault in find_faults(text)]


@pytest.mark.parametrize(
    ("name", "expected", "in_report"),
    [
        ("warning", ["warning"], "param_attr_store"),
        ("stall", ["stall"], "Call Trace"),
        ("oom", ["oom"], "Killed process"),
        ("hung-task", ["hung-task"], "percpu_rwsem_wait"),
        ("oops", ["bug", "bug", "panic"], "not-present page"),
        ("bug", ["bug", "bug", "panic"], "faulty.c"),
        ("panic", ["panic"], "sysrq_handle_crash"),
    ],
)
def test_saved_fault(name, expected, in_report):
    faults = find_faults((saved("clean") + saved(name)).decode())
    assert [fault.kind for fault in faults] == expected
    assert in_report in faults[0].report
    assert "Linux version" not in faults[0].report


def test_clean_boot_has_no_fault():
    assert kinds(saved("clean").decode()) == []


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        ("BUG: KASAN: slab-use-after-free in kfree+0x10/0x20", "kasan"),
        ("WARNING: possible circular locking dependency detected", "lockdep"),
        ("WARNING: possible recursive locking detected", "lockdep"),
        ("WARNING: inconsistent lock state", "lockdep"),
        ("WARNING: suspicious RCU usage", "lockdep"),
        ("WARNING: SOFTIRQ-safe -> SOFTIRQ-unsafe lock order detected", "lockdep"),
        ("WARNING: fio/71 still has locks held!", "lockdep"),
        ("WARNING: Nested lock was not taken", "lockdep"),
        ("[ BUG: Invalid wait context ]", "lockdep"),
        ("BUG: sleeping function called from invalid context at mm/slub.c:1", "bug"),
        ("BUG: Bad page state in process fio  pfn:01234", "bug"),
        ("BUG kmalloc-64 (Not tainted): Poison overwritten", "bug"),
        ("watchdog: BUG: soft lockup - CPU#0 stuck for 26s! [fio:71]", "stall"),
        ("rcu: INFO: rcu_sched detected stalls on CPUs/tasks:", "stall"),
        ("EXT4-fs error (device vdc): ext4_lookup:1: inode #2: bad entry", "file-system"),
    ],
)
def test_headline(message, kind):
    assert kinds(f"[   12.000000] {message}\n") == [kind]
    assert kinds(f"a program's half line[   12.000000][   T71] {message}\r\n") == [kind]


@pytest.mark.parametrize(
    "line",
    [
        "WARNING: CPU: 0 is what a program printed",
        "[    0.000000] Kernel command line: oops=panic note=BUG: x invoked oom-killer: y",
        "[    1.000000] debug: unmapping init",
        "[    1.000000] bash (71): drop_caches: 3",
    ],
)
def test_lookalike_is_no_fault(line):
    assert kinds(f"{line}\n") == []


@seeded
@given(st.lists(st.integers(0, 5000)))
def test_each_fault_is_taken_once_however_the_console_arrives(tmp_path_factory, cuts):
    data = saved("warning") + saved("panic")
    console = Console(tmp_path_factory.mktemp("console") / "log")
    taken = []
    for cut in [*sorted(cuts), len(data)]:
        console.path.write_bytes(data[:cut])
        taken += console.take_faults()
    assert [fault.headline for fault in taken] == [f.headline for f in find_faults(data.decode())]


@seeded
@given(st.binary(max_size=300))
def test_noise_hides_no_fault(noise):
    assert "panic" in kinds((noise + b"\n" + saved("panic")).decode(errors="replace"))


@pytest.fixture
def symbols(tmp_path):
    folder = tmp_path / "a b,'c"
    (folder / "init").mkdir(parents=True)
    (folder / "init/main.c").write_text("void start_kernel(void) {}\n\nvoid crash(void) {}\n")
    (folder / "mod.c").write_text('\n__attribute__((section(".init.text"))) void set(void) {}\n')
    gcc = ["gcc", "-g1", "-nostdlib"]
    link = ["-static", "-Wl,-e,start_kernel", "-o", "vmlinux", "init/main.c"]
    subprocess.run([*gcc, *link], cwd=folder, check=True)
    subprocess.run([*gcc, "-c", "-o", "my-mod.ko", "mod.c"], cwd=folder, check=True)
    return Symbols(folder / "vmlinux", folder)


def test_frames_get_their_source_lines(symbols):
    lines = [" crash+0x2/0x40", " set+0x2/0x40 [my_mod]", " ? crash+0x2/0x40", " gone+0x2/0x40"]
    decoded = symbols.decode("\n".join(lines)).split("\n")
    assert decoded[0] == " crash+0x2/0x40 (init/main.c:3)"
    assert decoded[1].endswith("mod.c:2)")
    assert decoded[2:] == lines[2:]


def test_report_survives_missing_symbols(tmp_path):
    text = saved("warning").decode()
    assert Symbols(tmp_path / "gone", tmp_path / "gone").decode(text) == text
