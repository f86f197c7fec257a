"""Real guests, through the machine package."""

import dataclasses
import os
import random
import shutil
import signal
import socket
from pathlib import Path

import pytest

from pagecommons import machine
from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB
from pagecommons.image import tools
from pagecommons.machine import DiskSpec, GuestError, GuestSpec, cluster, job, monitor, ssh
from support.guests import eventually, processes_in

AWKWARD = '=it\'s a "name", $(reboot) <script> *'


@pytest.fixture(scope="module")
def pair(boot, kernel):
    # KASAN takes an eighth of the memory, and a large kernel.
    return boot("pair", memory=(256 if kernel.flavour == "debug" else 128) * MIB)


@pytest.fixture
def guest(pair):
    return pair["borrower"]


@pytest.fixture
def doomed(kernel, image, accelerator):
    """Like `boot`, but a context manager, whose failure the test can expect."""
    return lambda *specs: machine.start(specs or [GuestSpec("guest")], kernel, image, accelerator)


def test_status_and_both_streams(guest):
    result = guest.run("echo out; echo err >&2; exit 3", check=False)
    assert (result.status, result.stdout, result.stderr) == (3, "out\n", "err\n")
    assert guest.run("kill -9 $$", check=False).status == 137
    with pytest.raises(GuestError, match=r"(?s)status 3.*the reason"):
        guest.run("echo the $(echo reason) >&2; exit 3")


def test_arguments_stay_text(guest):
    assert guest.run(["printf", "%s", AWKWARD]).stdout == AWKWARD
    assert guest.run(["a=b"], check=False).status == 127


def test_jobs_run_side_by_side(guest):
    waiting = guest.start("until [ -e /tmp/go ]; do sleep 0.05; done; seq 200000")
    assert not waiting.done
    guest.run("touch /tmp/go")
    assert waiting.wait().stdout.split() == [str(n) for n in range(1, 200001)]


def test_mounts(guest):
    rows = (line.split() for line in guest.read("/proc/mounts").splitlines())
    mounts = {row[1]: row[2:4] for row in rows}
    assert mounts["/data"][0] == "ext4"
    assert "noatime" in mounts["/data"][1]
    assert mounts["/tmp"][0] == "tmpfs"
    assert {"/sys/kernel/config", "/sys/kernel/debug", "/dev/pts"} <= set(mounts)
    assert "memory" in guest.read("/sys/fs/cgroup/cgroup.subtree_control")


def test_init_reaps_orphans_and_leaves_the_disk_alone(guest):
    guest.run("sync")
    before = guest.disk.counters()
    orphan = guest.run("sleep 0.1 >/dev/null 2>&1 & echo $!").stdout.strip()
    assert eventually(lambda: guest.run(f"test -e /proc/{orphan}", check=False).status)
    assert "ext4lazyinit" not in guest.run("sync; ps -e -o comm").stdout
    assert guest.disk.counters() == before


def test_fio_starts_in_a_small_guest(guest):
    assert guest.run("fio --version").stdout.startswith("fio-")


def test_kernel_files(guest):
    guest.write("/proc/sys/vm/swappiness", "17\n")
    assert guest.read("/proc/sys/vm/swappiness") == "17\n"
    with pytest.raises(GuestError, match="Invalid argument"):
        guest.write("/proc/sys/vm/swappiness", "many")


def test_link_joins_the_guests(pair):
    # Nothing listens there, and only the other guest's kernel can say so.
    result = pair["borrower"].run(f": </dev/tcp/{pair['lender'].address}/9", check=False)
    assert "Connection refused" in result.stderr
    assert pair["lender"].read("/sys/class/net/eth1/mtu") == "9000\n"


def test_no_route_out(guest):
    assert "default" not in guest.run("ip route").stdout
    with socket.create_server(("127.0.0.1", 0)) as server:
        # QEMU would lead this address to the host's loopback, were the network not restricted.
        reach = f": </dev/tcp/10.0.2.2/{server.getsockname()[1]}"
        assert guest.run(["timeout", "1", "bash", "-c", reach], check=False).status
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    listening = f"0100007F:{monitor.ssh_port(guest.folder):04X} 00000000:0000"
    assert listening in Path("/proc/net/tcp").read_text()


def test_files_go_there_and_back(guest, tmp_path):
    data = random.Random(1).randbytes(3 * MIB)
    (tmp_path / AWKWARD).write_bytes(data)
    (tmp_path / AWKWARD).chmod(0o750)
    guest.push(tmp_path / AWKWARD, "/data")
    assert guest.run(["stat", "-c", "%a", f"/data/{AWKWARD}"]).stdout == "750\n"
    guest.pull(f"/data/{AWKWARD}", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == data


@pytest.mark.parametrize("name", ["plain", "notes.txt"])
@pytest.mark.parametrize("ending", ["", "/"])
def test_push_into_a_folder_keeps_the_name(guest, tmp_path, name, ending):
    (tmp_path / name).write_text("text")
    folder = guest.run("mktemp -d").stdout.strip()
    guest.push(tmp_path / name, folder + ending)
    assert guest.read(f"{folder}/{name}") == "text"


def test_failed_copy_loses_nothing(guest, tmp_path):
    kept = tmp_path / "kept"
    kept.write_bytes(bytes(range(256)) * 16384)
    for src, reason in (("/missing", "No such file"), ("/etc", "Is a directory")):
        with pytest.raises(InputError, match=reason):
            guest.pull(src, kept)
    assert [(path.name, path.stat().st_size) for path in tmp_path.iterdir()] == [("kept", 4 * MIB)]
    with pytest.raises(InputError, match="No such file"):
        guest.push(kept, "/missing/")
    guest.run(
        "mkdir /tmp/small; mount -t tmpfs -o size=64k none /tmp/small; echo old >/tmp/small/f"
    )
    with pytest.raises(InputError, match="No space"):
        guest.push(kept, "/tmp/small/f")
    assert guest.run("ls -A /tmp/small; cat /tmp/small/f").stdout == "f\nold\n"


def test_wrong_host_key_is_refused(guest):
    known = guest.folder / ssh.KNOWN_HOSTS
    right = known.read_text()
    other = guest.read("/usr/local/etc/client_key.pub")
    known.write_text(f"{right.split()[0]} {other}")
    try:
        with pytest.raises(GuestError, match="host key"):
            machine.Guest(guest.folder).run("true")
    finally:
        known.write_text(right)


def test_abandoned_connections_lock_no_one_out(guest):
    """As many interrupted commands leave them."""
    for _ in range(25):
        with socket.create_connection(("127.0.0.1", monitor.ssh_port(guest.folder)), 60) as client:
            assert client.recv(100).startswith(b"SSH-")
    guest.disconnect()
    assert guest.run("echo in").stdout == "in\n"


def test_pause_and_resume(pair):
    pair["lender"].pause()
    assert monitor.execute(pair["lender"].folder, "query-status")["status"] == "paused"
    pair.check()
    pair["lender"].resume()
    assert pair["lender"].run("echo back").stdout == "back\n"


def test_oom_kill_fails_a_command_that_succeeded(pair):
    pair["lender"].run(
        "mkdir /sys/fs/cgroup/small; cd /sys/fs/cgroup/small; echo 8M >memory.max; "
        "(echo $BASHPID >cgroup.procs; dd if=/dev/zero of=/dev/null bs=30M count=1); true"
    )
    with pytest.raises(GuestError, match=r"(?s)lender.*oom-killer.*mm/oom_kill\.c:\d+"):
        pair.check()


def test_warning_fails_the_block_and_a_deliberate_kill_does_not(doomed):
    with (
        pytest.raises(GuestError, match="a: the kernel reported: WARNING: CPU") as caught,
        doomed(GuestSpec("a", append="quiet"), GuestSpec("b")) as guests,
    ):
        guests["b"].kill()
        guests.check()
        with pytest.raises(GuestError, match="b has been ended"):
            guests["b"].run("true")
        guests["a"].write("/dev/kmsg", "<4>WARNING: CPU: 0 PID: 1 at mm/vmscan.c:1\n")
    assert "b stopped" not in str(caught.value)


def test_panic_fails_a_command_on_the_other_guest(doomed):
    with (
        pytest.raises(GuestError, match=r"(?s)b crashed.*sysrq_handle_crash.*tty/sysrq\.c:\d+"),
        # With panic=0 QEMU stays, so the console alone has to tell.
        doomed(GuestSpec("a"), GuestSpec("b", append="panic=0")) as guests,
    ):
        waiting = guests["a"].start("sleep infinity")
        guests["b"].start("sleep 0.2; echo c >/proc/sysrq-trigger")
        waiting.wait()
    assert not processes_in(guests["a"].folder.parent)


def test_panic_during_boot(doomed):
    with (
        pytest.raises(GuestError, match=r"(?s)crashed.*/missing.*init/main\.c:\d+"),
        doomed(GuestSpec("guest", append="init=/missing")),
    ):
        pytest.fail("it booted")


def test_qemu_that_cannot_start_is_quoted(kernel, image, accelerator, tmp_path):
    broken = dataclasses.replace(kernel, bzimage=tmp_path / "gone")
    with (
        pytest.raises(GuestError, match=r"(?s)QEMU exited with status 1.*gone"),
        machine.start([GuestSpec("guest")], broken, image, accelerator),
    ):
        pytest.fail("it booted")


def test_qemu_that_dies_fails_the_command(doomed):
    with pytest.raises(GuestError, match="QEMU was killed by signal 9"), doomed() as guests:
        waiting = guests["guest"].start("sleep infinity")
        names = processes_in(guests["guest"].folder)
        os.kill(next(pid for pid, name in names.items() if "qemu" in name), signal.SIGKILL)
        waiting.wait()


def test_boot_that_hangs_is_ended(doomed, monkeypatch):
    monkeypatch.setattr(cluster, "BOOT_SILENCE_S", 3)
    with (
        pytest.raises(GuestError, match="still not up"),
        doomed(GuestSpec("guest", append="root=/dev/vdz rootwait")),
    ):
        pytest.fail("it booted")


def test_hang_dumps_blocked_tasks_and_ends_the_guest(boot):
    guest = boot()["guest"]
    guest.run("fsfreeze --freeze /data")
    with pytest.raises(GuestError, match=r"(?s)within 2 s.*state:D.*fs/namei\.c:\d+"):
        guest.run(": >/data/file", timeout=2)
    assert not processes_in(guest.folder)


def test_hung_task_bounds_a_command_with_no_time_limit(boot, monkeypatch):
    monkeypatch.setattr(job, "PULSE_S", 0.2)
    monkeypatch.setattr(job, "SILENCE_S", 3)
    guest = boot()["guest"]
    guest.run("fsfreeze --freeze /data; echo 1 >/proc/sys/kernel/hung_task_timeout_secs")
    assert guest.run("sleep 4; echo alive", timeout=None).stdout == "alive\n"
    with pytest.raises(GuestError, match=r"(?s)hangs.*state:D"):
        guest.run(": >/data/file", timeout=None)
    assert "blocked for more than" in guest.health.console.text()


def test_edited_tool_and_saved_disk_in_awkward_folders(
    kernel, image, accelerator, tmp_path, monkeypatch
):
    top = tmp_path / AWKWARD / ("deep" * 30)
    shutil.copytree(project.root() / "vm-images", top, ignore=shutil.ignore_patterns("*.c"))
    (top / "tools").mkdir(exist_ok=True)
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(top / "cache"))
    disk = DiskSpec(size=32 * MIB)
    for version in (1, 2):
        (top / "tools/version.c").write_text(f"int main(void) {{ return {version}; }}\n")
        built = tools.build(top)
        edited = dataclasses.replace(image, tools=built, tools_hash=built.name)
        specs = [GuestSpec("guest", disk=disk)]
        with machine.start(specs, kernel, edited, accelerator, top / "logs") as guests:
            seen = guests["guest"].run("version; echo $? >>/data/seen; cat /data/seen").stdout
            guests["guest"].save_disk(top / f"disk{version}")
        disk = DiskSpec(image=top / f"disk{version}")
    assert seen == "1\n2\n"
    assert "Linux version" in (top / "logs/guest.console").read_text()
    assert not list((top / "cache/run").iterdir())
