"""cacolctl, built for a folder tree that stands for a machine's /dev, /proc and /sys."""

import errno
import json
import os
import re
import shutil
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from support.tools import compile_tool, tool_folder

PAGE = os.sysconf("SC_PAGESIZE")
HEADING = b"pid kind cached floor hits misses evictions metadata idle_ms path\n"
USAGE = ("cached_bytes", "hits", "misses", "evictions", "metadata_bytes")
TOTALS = {"cached": 1024, "hits": 2, "misses": 3, "evictions": 4, "metadata_bytes": 5}
TOTALS |= {"max_metadata_bytes": 6, "dropped": 7, "drops_missed": 8}
ALL_IMAGES = 0

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)


def line(pid, kind, path, figures=(0,) * 7):
    escaped = re.sub(rb"[ \t\n\\]", lambda found: b"\\%03o" % ord(found[0]), os.fsencode(path))
    return " ".join(map(str, (pid, kind, *figures, ""))).encode() + escaped + b"\n"


def inode(path):
    return path.stat().st_ino


class Machine:
    def __init__(self, program, root, stack):
        self.program = program
        self.root = root.resolve()
        self.stack = stack
        self.device = self.root / "dev/cacol"
        self.listing = self.root / "proc/cacol"
        self.sysfs = self.root / "sys/kernel/mm/cacol"
        for folder in (self.device.parent, self.listing.parent, self.sysfs):
            folder.mkdir(parents=True)
        for name, value in TOTALS.items():
            (self.sysfs / name).write_text(f"{value}\n")
        self.device.touch()
        self.list()

    def list(self, *lines):
        self.listing.write_bytes(HEADING + b"".join(lines))

    def images(self, *names):
        for name in names:
            (self.root / name).parent.mkdir(exist_ok=True)
            (self.root / name).touch()
        return [self.root / name for name in names]

    def start(self, *images, flags=os.O_RDONLY, also=()):
        """Return a real process that has these files open."""
        fds = [os.open(image, flags) for image in images]
        fds += [os.open(image, os.O_RDONLY) for image in also]
        process = subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=fds)
        self.stack.enter_context(process)
        for fd in fds:
            os.close(fd)
        (self.root / f"proc/{process.pid}").symlink_to(f"/proc/{process.pid}")
        return process

    def pretend(self, pid, *argv):
        folder = self.root / f"proc/{pid}"
        folder.mkdir(exist_ok=True)
        (folder / "cmdline").write_text("".join(f"{word}\0" for word in ("qemu", *argv)))
        (folder / "comm").write_text("qemu-system-x86\n")

    def attempt(self, *words, refuse=None, error=0):
        if self.device.exists():
            self.device.write_text("")
        return subprocess.run(
            [self.program, *map(str, words)],
            cwd=self.root,
            env={} if refuse is None else {"REFUSE": str(refuse), "ERRNO": str(error)},
            capture_output=True,
            timeout=60,
            check=False,
        )

    def run(self, *words, **refusal):
        result = self.attempt(*words, **refusal)
        assert (result.returncode, result.stderr) == (0, b"")
        return result.stdout.decode()

    def refused(self, *words, **refusal):
        """Return the one line of a command that must fail."""
        result = self.attempt(*words, **refusal)
        assert (result.returncode, result.stdout) == (1, b"")
        assert re.fullmatch(rb"cacolctl: .+\n", result.stderr)
        return result.stderr.decode()

    def requests(self):
        """Return those of the last command that succeeded, each with its image's inode."""
        pairs = map(str.split, self.device.read_text().splitlines())
        return [(name, int(number)) for name, number in pairs]

    def status(self):
        return json.loads(self.run("status", "--json"))


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    device = Path(__file__).parent.parent / "support/cacol_device.c"
    return compile_tool("cacolctl", tmp_path_factory, '-DROOT="."', device, "-Wl,--wrap=ioctl")


@pytest.fixture
def machine(program, tmp_path):
    with ExitStack() as stack:
        yield Machine(program, tmp_path, stack)


@pytest.mark.parametrize(
    "words",
    [(), ("list",), ("register", 1), ("unregister",), ("status", 1), ("unregister", "--shared", 1)],
)
def test_wrong_command_line_gets_the_usage(machine, words):
    result = machine.attempt(*words)
    assert (result.returncode, result.stdout) == (2, b"")
    assert result.stderr.startswith(b"usage: cacolctl ")


def test_images_are_known_by_inode_and_not_by_name(machine):
    first, second = machine.images("a", "b")
    vm = machine.start(first, second)
    (machine.root / "hard").hardlink_to(first)
    (machine.root / "soft").symlink_to(second)
    assert machine.run("register", vm.pid, "hard", "soft") == ""
    assert machine.requests() == [("register", inode(first)), ("register", inode(second))]
    machine.run("register", "--shared", vm.pid, first)
    assert machine.requests() == [("share", inode(first))]

    first.unlink()
    first.touch()
    assert f"{vm.pid} (cat) does not have a open" in machine.refused("register", vm.pid, "a")


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("no\nsuch", "cannot find no?such: No such file"),
        ("dev", "dev is a directory"),
        ("pipe", "pipe is not a regular file"),
        ("other", "does not have other open"),
        ("./good", "good and ./good are the same file"),
    ],
)
def test_one_bad_path_registers_nothing(machine, name, complaint):
    good, _ = machine.images("good", "other")
    os.mkfifo(machine.root / "pipe")
    assert complaint in machine.refused("register", machine.start(good).pid, "good", name)
    assert machine.requests() == []


def test_descriptor_that_does_no_io_does_not_count(machine):
    vm = machine.start(*machine.images("a"), flags=os.O_PATH)
    assert "does not have a open" in machine.refused("register", vm.pid, "a")


def test_one_direct_descriptor_is_too_many(machine):
    images = machine.images("a")
    try:
        vm = machine.start(*images, flags=os.O_DIRECT, also=images)
    except OSError:
        pytest.skip("the temporary folder has no direct I/O")
    assert re.search("O_DIRECT.*cache=writeback", machine.refused("register", vm.pid, "a"))


@pytest.mark.parametrize(
    ("error", "complaint"),
    [
        (errno.EEXIST, "c is already registered by process"),
        (errno.EBUSY, "c is registered by another process"),
        (errno.ENODEV, "move it to ext4 or XFS"),
        (errno.EOPNOTSUPP, "write n to /sys/kernel/mm/lru_gen/enabled"),
        (errno.EPERM, "run this as root"),
        (errno.ENOMEM, "cannot register c: Cannot allocate memory"),
    ],
)
def test_refusal_is_explained_and_takes_the_others_back(machine, error, complaint):
    images = machine.images(*"abcd")
    a, b, c, _ = map(inode, images)
    pid = machine.start(*images).pid
    assert complaint in machine.refused("register", pid, *"abcd", refuse=c, error=error)
    undone = [("unregister", b), ("unregister", a)]
    assert machine.requests() == [("register", a), ("register", b), *undone]


@pytest.mark.parametrize(
    ("kind", "remedy"), [("private", "unregister it there"), ("shared", "add --shared")]
)
def test_owner_of_a_taken_image_is_named(machine, kind, remedy):
    image, other = machine.images("a b", "other")
    machine.pretend(7, "-name", "web")
    machine.list(line(6, "private", other), line(7, kind, image))
    words = ("register", machine.start(image).pid, image)
    complaint = machine.refused(*words, refuse=inode(image), error=errno.EBUSY)
    assert f"process 7 (web): {remedy}" in complaint


@pytest.mark.parametrize("command", ["register", "unregister"])
def test_wrong_process(machine, command):
    vm = machine.start(*machine.images("a"))
    for pid in ("", "0", "-1", "1x", 2**31):
        assert "is no process id" in machine.refused(command, pid, "a")

    over = threading.Event()
    thread = threading.Thread(target=over.wait, daemon=True)
    thread.start()
    assert "is a thread" in machine.refused(command, thread.native_id, "a")
    over.set()

    vm.kill()
    os.waitid(os.P_PID, vm.pid, os.WEXITED | os.WNOWAIT)
    assert "has exited" in machine.refused(command, vm.pid, "a")
    vm.wait()
    assert "there is no process" in machine.refused(command, vm.pid, "a")


def test_kernel_without_cacol(machine):
    machine.device.unlink()
    assert "/dev/cacol is missing" in machine.refused("unregister", os.getpid())
    machine.listing.unlink()
    shutil.rmtree(machine.sysfs)
    for words in (("register", os.getpid(), "a"), ("unregister", os.getpid()), ("status",)):
        assert "boot one with CONFIG_CACOL" in machine.refused(*words)


def test_unregister_some_or_all(machine):
    a, b = machine.images("a", "b")
    pid = machine.start().pid
    machine.run("unregister", pid, "b", "a")
    assert machine.requests() == [("unregister", inode(b)), ("unregister", inode(a))]
    machine.run("unregister", pid)
    assert machine.requests() == [("unregister", ALL_IMAGES)]

    unknown = {"error": errno.ENOENT}
    assert "no registered image" in machine.refused("unregister", pid, refuse=ALL_IMAGES, **unknown)
    assert "not registered a" in machine.refused("unregister", pid, "a", refuse=inode(a), **unknown)
    for path in ("", "/", "/no/such", "dev"):
        assert "has not registered" in machine.refused("unregister", pid, path)


@pytest.mark.parametrize("name", ["vm/a", "./vm//a", "vm/a (deleted)"])
def test_deleted_image_is_found_through_its_process(machine, name):
    other, image = machine.images("a", "vm/a")
    pid, number = machine.start(other, image).pid, inode(image)
    shutil.rmtree(image.parent)
    machine.run("unregister", pid, name)
    assert machine.requests() == [("unregister", number)]

    (successor,) = machine.images("vm/a")
    machine.run("unregister", pid, name, refuse=inode(successor), error=errno.ENOENT)
    assert machine.requests() == [("unregister", number)]


def test_deleted_and_closed_image_never_takes_another_with_it(machine):
    pid = machine.start().pid
    gone = line(pid, "private", machine.root / "a (deleted)")
    machine.list(gone, line(pid, "private", "/b"))
    assert f"run `cacolctl unregister {pid}`" in machine.refused("unregister", pid, "a")
    assert machine.requests() == []
    machine.list(gone, line(1, "private", "/b"))
    machine.run("unregister", pid, "a")
    assert machine.requests() == [("unregister", ALL_IMAGES)]


@pytest.mark.parametrize(
    ("argv", "name"),
    [
        ("-m 1G", "qemu-system-x86"),
        ("-name", "qemu-system-x86"),
        ("-name process=p", "qemu-system-x86"),
        ("-name web -m 1G", "web"),
        ("--name web,process=p", "web"),
        ("-name guest=a,,b=c,debug-threads=on", "a,b=c"),
        ("-name process=p,guest=web,", "web"),
        ("-name old -name new -name debug-threads=on", "new"),
    ],
)
def test_name_is_qemus_or_else_the_commands(machine, argv, name):
    machine.pretend(7, *argv.split())
    machine.list(line(7, "private", "/a"), line(8, "private", "/b"))
    assert [vm["name"] for vm in machine.status()["vms"]] == [name, None]


def list_two_machines(machine):
    mib = 2**20 // PAGE
    machine.pretend(7, "-name", "web")
    machine.pretend(8, "-name", "d\033b")
    machine.list(
        line(7, "private", "/a", (mib, 8 * mib, 1, 2, 3, 300, 1500)),
        line(7, "shared", "/base", (4 * mib, 8 * mib, 5, 6, 7, 300, 200)),
        line(7, "private", "/b\n", (2 * mib, 8 * mib, 10, 20, 30, 600, 1500)),
        line(8, "shared", "/base", (4 * mib, 8 * mib, 5, 6, 7, 300, 201)),
    )


def test_table_sums_a_machines_own_images_and_has_a_shared_one_once(machine):
    assert machine.run("status") == "No image is registered.\n"
    list_two_machines(machine)
    assert [" ".join(row.split()) for row in machine.run("status").splitlines()[:-2]] == [
        "PID CACHE FLOOR HITS MISSES EVICTIONS IDLE NAME",
        "7 3.0 MiB 8.0 MiB 11 22 33 1.5 s web",
        "1.0 MiB 1 2 3 /a",
        "/base (shared)",
        "2.0 MiB 10 20 30 /b?",
        "8 0.0 MiB - 0 0 0 - d?b",
        "/base (shared)",
        "shared 4.0 MiB 8.0 MiB 5 6 7 0.2 s /base",
    ]


def test_totals_are_the_kernels(machine):
    totals = {name: value for name, value in TOTALS.items() if name != "cached"}
    totals["cached_bytes"] = TOTALS["cached"] * PAGE
    assert machine.status() == {"vms": [], "shared_images": [], "totals": totals}


def test_long_listing_is_read_to_its_end(machine):
    machine.list(*(line(pid, "shared", "/base" * 20) for pid in range(1, 1000)))
    assert machine.status()["shared_images"][0]["pids"] == list(range(1, 1000))


LETTERS = st.sampled_from(' \t\n\\"0123/') | st.characters(codec="utf-8", min_codepoint=1)
PATHS = st.text(LETTERS, max_size=8).map("/{}".format)
FIGURES = st.tuples(*[st.integers(0, 2**36)] * 7)


@st.composite
def listings(draw):
    """Return the members of the status that /proc/cacol decides, and its bytes."""

    def named(figures):
        cached, floor, *counts, idle = figures
        usage = dict(zip(USAGE, (cached * PAGE, *counts), strict=True))
        return usage, {"floor_bytes": floor * PAGE, "idle_ms": idle}

    bases = draw(st.dictionaries(PATHS, FIGURES, min_size=1, max_size=2))
    vms, shared, lines = [], {}, []
    for pid in draw(st.lists(st.integers(1, 2**22), unique=True, max_size=3)):
        vm = {"pid": pid, "name": None, "floor_bytes": 0, "idle_ms": None}
        vm |= {"images": [], "shared_images": []}
        uses = st.tuples(PATHS, FIGURES) | st.tuples(st.sampled_from(sorted(bases)), st.none())
        for path, own in draw(st.lists(uses, min_size=1, max_size=3, unique=True)):
            lines.append(line(pid, "private" if own else "shared", path, own or bases[path]))
            usage, standing = named(own or bases[path])
            if own:
                vm["images"].append({"path": path, **usage})
                vm |= standing
            else:
                vm["shared_images"].append(path)
                shared.setdefault(path, {"path": path, **usage, **standing, "pids": []})
                shared[path]["pids"].append(pid)
        vms.append(vm | {name: sum(image[name] for image in vm["images"]) for name in USAGE})
    return {"vms": vms, "shared_images": list(shared.values())}, HEADING + b"".join(lines)


@seeded
@given(listings())
def test_status_says_what_the_kernel_listed(machine, listing):
    expected, data = listing
    machine.listing.write_bytes(data)
    status = machine.status()
    assert {name: status[name] for name in expected} == expected


NOISE = st.binary(max_size=3) | st.sampled_from(
    [b" ", b"\n", b"\0", b"\\", b"\\400", b"-", b"9" * 20]
)
WELL_FORMED = re.compile(
    rb"(\d+ (private|shared)( \d+){7} ([^\0 \n\\]|\\(?!000)[0-3][0-7][0-7])+\n)*"
)


@seeded
@given(listings(), st.integers(1, 999), st.integers(0, 3), NOISE)
def test_damaged_listing_is_well_formed_or_its_line_is_named(machine, listing, at, cut, noise):
    _, data = listing
    at = -at % len(data)
    damaged = data[:at] + noise + data[at + cut :]
    machine.listing.write_bytes(damaged)
    result = machine.attempt("status", "--json")
    if result.returncode:
        place = re.fullmatch(rb"cacolctl: \S+/cacol:(\d+): .+\n", result.stderr)
        assert (result.returncode, result.stdout, bool(place)) == (1, b"", True)
        assert data[:at].count(b"\n") < int(place[1]) <= damaged.count(b"\n") + 1
    else:
        assert damaged.startswith(HEADING) and WELL_FORMED.fullmatch(damaged, len(HEADING))
        vms = json.loads(result.stdout)["vms"]
        assert (
            sum(len(vm["images"] + vm["shared_images"]) for vm in vms) == damaged.count(b"\n") - 1
        )


def test_manual_has_every_command_and_member(machine):
    manual = (tool_folder("cacolctl") / "cacolctl.8").read_text()
    commands = re.findall(r"(?m)^  ([a-z]+)", machine.run("--help"))
    list_two_machines(machine)
    members = set(re.findall(r'"(\w+)":', machine.run("status", "--json")))
    assert (commands, "pids" in members) == (["register", "unregister", "status"], True)
    wanted = [*(f"cacolctl {command}\\fR" for command in commands), *members]
    assert [words for words in wanted if words not in manual] == []
