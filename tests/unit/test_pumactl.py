"""pumactl, built for a folder tree that stands for a machine's /sys and /etc."""

import errno
import ipaddress
import json
import os
import re
import shutil
import stat
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pagecommons.base.units import MIB
from pagecommons.image import tools
from support.tools import compile_tool, tool_folder

PAGE = os.sysconf("SC_PAGESIZE")
RAM_MIB = os.sysconf("SC_PHYS_PAGES") * PAGE // MIB
KEY = "0123456789abcdef" * 4
HERE, THERE, ELSEWHERE = (f"192.0.2.{host}:7862" for host in (1, 2, 3))
SWITCH = ("0", "1")
# Each setting's default, and its range or its choices.
NUMBERS = {
    "get_timeout_ms": (200, 1, 30000),
    "lend_limit_mib": (RAM_MIB, 0, 2**32 - 1),
    "borrower_limit_mib": (RAM_MIB, 0, 2**32 - 1),
    "pause_ms": (3000, 100, 3600000),
    "refault_threshold": (32, 1, 10**9),
    "activation_threshold": (32, 1, 10**9),
    "takeback_threshold": (1024, 1, 10**9),
    "rebalance_percent": (90, 0, 100),
    "min_active_percent": (10, 0, 100),
}
CHOICES = {
    "authenticate": ("1", SWITCH),
    "seal": ("1", SWITCH),
    "sequential_filter": ("1", SWITCH),
    "latency_control": ("1", SWITCH),
    "lend_paused": ("0", SWITCH),
    "lent_first": ("1", SWITCH),
    "strategy": ("non-inclusive", ("non-inclusive", "exclusive")),
    "detectors": ("both", ("both", "shadow", "pressure", "none")),
}
THRESHOLDS = {"latency_short_us": "4000 8000", "latency_long_us": "4000 5000"}
DEFAULTS = {name: str(facts[0]) for name, facts in (NUMBERS | CHOICES).items()} | THRESHOLDS
DROPS = ("version_errors", "auth_failures", "malformed_messages", "peer_timeouts", "floods")
DROPS += ("altered_pages",)
STATS = (*DROPS, "get_wait_us", "get_pages", "borrowed_pages", "lent_pages")
PEER = {"address": THERE, "state": "connected", "reason": "none", "short_latency_us": 140}
PEER |= {"long_latency_us": 150, "borrowed_pages": 256, "room_pages": 512}
PEER |= {"put_pages": 300, "get_pages": 40}
MODPROBE = f"""#!/bin/sh
PATH={os.defpath}
case "$*" in
puma) cp -r module sys/kernel/config/puma ;;
"-r puma") rmdir sys/kernel/config/puma/peers && rm -r sys/kernel/config/puma ;;
*) exit 1 ;;
esac
"""

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)


def fill(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in files.items():
        (folder / name).write_text(f"{value}\n")


class Machine:
    def __init__(self, program, root):
        self.program = program
        self.root = root
        self.puma = root / "sys/kernel/config/puma"
        self.cleancache = root / "sys/kernel/mm/cleancache"
        self.key = root / "etc/puma/key"
        self.config = root / "etc/puma/puma.conf"
        blank = dict.fromkeys(("key", "listen", "borrowers"), "")
        fill(root / "module", DEFAULTS | blank | {"lend_state": "off"})
        fill(root / "module/stats", dict.fromkeys(STATS, 0))
        fill(root / "module/peers", {})
        fill(self.cleancache, {"enabled": 0, "backend": "none", "hits": 0, "misses": 0})
        shutil.copytree(root / "module", self.puma)
        fill(self.puma, {"key": KEY})
        fill(self.key.parent, {"key": KEY})
        self.key.chmod(0o600)
        fill(root / "bin", {"modprobe": MODPROBE})
        (root / "bin/modprobe").chmod(0o755)

    def attempt(self, *words, **environment):
        environment = {name: str(value) for name, value in environment.items()}
        result = subprocess.run(
            [self.program, *words],
            cwd=self.root,
            env={"PATH": str(self.root / "bin"), **environment},
            capture_output=True,
            timeout=60,
            check=False,
        )
        assert KEY[:-1].encode() not in result.stdout + result.stderr
        return result

    def run(self, *words):
        result = self.attempt(*words)
        assert (result.returncode, result.stderr) == (0, b"")
        return result.stdout.decode()

    def refused(self, *words, status=1, **environment):
        """Return the complaint of a command that must fail, and change nothing."""
        before = self.snapshot()
        result = self.attempt(*words, **environment)
        assert (result.returncode, result.stdout) == (status, b"")
        assert self.snapshot() == before
        return result.stderr.decode()

    def snapshot(self):
        paths = (*self.root.glob("sys/**/*"), *self.root.glob("etc/**/*"))
        return {path: path.is_file() and path.read_bytes() for path in paths}

    def value(self, name):
        return (self.puma / name).read_text().strip()

    def peers(self):
        return {p.name: self.value(f"peers/{p.name}/address") for p in self.puma.glob("peers/*")}

    def enabled(self):
        return (self.cleancache / "enabled").read_text() == "1\n"

    def unload(self):
        shutil.rmtree(self.puma)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    wrapped = (f"-Wl,--wrap={name}" for name in ("open", "write", "mkdir", "rmdir", "geteuid"))
    configfs = Path(__file__).parent / "pumactl/configfs.c"
    return compile_tool("pumactl", tmp_path_factory, '-DROOT="."', configfs, *wrapped)


@pytest.fixture
def machine(program, tmp_path):
    return Machine(program, tmp_path)


def test_new_key_is_private_random_and_never_overwritten_unasked(machine):
    shutil.rmtree(machine.key.parent)
    assert machine.run("key", "new") == ""
    first = machine.key.read_text()
    assert re.fullmatch("[0-9a-f]{64}\n", first)
    assert stat.S_IMODE(machine.key.stat().st_mode) == 0o600
    assert "--force" in machine.refused("key", "new")

    machine.key.chmod(0o644)
    machine.run("key", "new", "--force")
    assert machine.key.read_text() != first
    assert list(machine.key.parent.iterdir()) == [machine.key]
    machine.run("key", "load")
    assert machine.value("key") == machine.key.read_text().strip()
    machine.run("key", "unload")
    assert machine.value("key") == ""


def test_key_from_another_editor_is_loaded(machine):
    machine.key.write_bytes(f"{'AB' * 32}\r\n".encode("utf-8-sig"))
    machine.run("key", "load", machine.key)
    assert machine.value("key") == "ab" * 32


@pytest.mark.parametrize("text", ["", KEY[:-1], f"{KEY}0", f"{KEY[:-1]}g", f"{KEY}\0", KEY * 9])
def test_bad_key_is_refused(machine, text):
    machine.key.write_text(text)
    assert "64 hexadecimal digits" in machine.refused("key", "load")


@pytest.mark.parametrize("command", [("key", "load"), ("start",), ("check",)])
def test_key_file_must_exist_and_be_private(machine, command):
    machine.config.write_text("seal = 0\n")
    for mode in (0o640, 0o604, 0o620):
        machine.key.chmod(mode)
        assert "open to other users" in machine.refused(*command)
    machine.key.unlink()
    assert "pumactl key new" in machine.refused(*command)


def test_key_is_no_argument_and_no_setting(machine):
    assert "not the key" in machine.refused("key", "load", KEY)
    assert "file of its own" in machine.refused("set", "key", KEY)
    assert "file of its own" in machine.refused("get", "key")
    assert "key:1: expected" in machine.refused("start", machine.key)


def test_peers_come_and_go(machine):
    for _ in range(2):
        machine.run("peer", "add", "big", THERE)
        machine.run("peer", "add", "--", "--six", "[2001:DB8:0::1]:7862")
    assert machine.peers() == {"big": THERE, "--six": "[2001:db8::1]:7862"}
    assert machine.enabled()
    assert "remove it first" in machine.refused("peer", "add", "big", ELSEWHERE)
    assert "--six, big" in machine.refused("peer", "remove", "bog")
    machine.run("peer", "remove", "big")
    assert list(machine.peers()) == ["--six"]


def test_peer_whose_address_the_module_refuses_is_not_left(machine):
    complaint = machine.refused("peer", "add", "big", THERE, REFUSE=THERE, ERRNO=errno.EINVAL)
    assert f"refuses {THERE}" in complaint


@pytest.mark.parametrize(
    "address", ["192.0.2.2", "192.0.2.2:0", "192.0.2.2:65536", "big:7862", "::1:7862", ":1", "[]:1"]
)
def test_bad_address_is_explained(machine, address):
    assert "IPV4:PORT" in machine.refused("peer", "add", "big", address)
    assert "IPV4:PORT" in machine.refused("lend", address)


@pytest.mark.parametrize("name", ["", ".", "..", "../stats", "n" * 256])
def test_peer_name_is_a_file_name(machine, name):
    assert "cannot name a peer" in machine.refused("peer", "add", name, THERE)
    assert "cannot name a peer" in machine.refused("peer", "remove", name)


def test_lending_starts_and_stops(machine):
    machine.run("lend", HERE)
    assert machine.value("listen") == HERE
    # The second try, with our own listener out of the way, fails too.
    for error, words in ((errno.EADDRINUSE, "in use"), (errno.EOPNOTSUPP, "multi-generational")):
        assert words in machine.refused("lend", THERE, REFUSE=THERE, ERRNO=error)
    machine.run("lend", "off")
    assert (machine.value("listen"), machine.run("get", "listen")) == ("", "off\n")


def test_nothing_is_set_up_without_a_key_unless_none_is_needed(machine):
    machine.run("key", "unload")
    for command in (("lend", HERE), ("peer", "add", "big", THERE)):
        assert "no key is loaded" in machine.refused(*command)
    machine.key.unlink()
    machine.config.write_text(f"authenticate = 0\nlisten = {HERE}\n")
    machine.run("start")
    machine.run("peer", "add", "big", THERE)
    assert (machine.value("listen"), machine.peers()) == (HERE, {"big": THERE})


@pytest.mark.parametrize("name", NUMBERS)
def test_number_is_held_to_its_range(machine, name):
    _, least, most = NUMBERS[name]
    for value in (least, most):
        machine.run("set", name, str(value))
        assert machine.run("get", name) == f"{value}\n"
    for value in (least - 1, most + 1, 2**64 + least, "", "1k"):
        assert f"from {least} to {most}" in machine.refused("set", name, str(value))


@pytest.mark.parametrize("name", CHOICES)
def test_choice_is_one_of_its_words(machine, name):
    _, choices = CHOICES[name]
    for value in choices:
        machine.run("set", name, value)
        assert machine.value(name) == value
    assert ", ".join(choices) in machine.refused("set", name, "maybe")


@pytest.mark.parametrize("name", THRESHOLDS)
def test_thresholds_are_two_in_order(machine, name):
    for words in (["500", "1500"], ["7 7"]):
        machine.run("set", name, *words)
        assert machine.value(name) == " ".join(words)
    for value in ("", "5", "6 5", "0 5", "5 30000001", "1 2 3"):
        assert "RESUME <= PAUSE" in machine.refused("set", name, value)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("stratgy", "strategy"),
        ("SEAL", "seal"),
        ("lend-limit", "lend_limit_mib"),
        ("refault", "refault_threshold"),
    ],
)
def test_unknown_setting_gets_the_nearest(machine, typed, meant):
    assert f"did you mean {meant}?" in machine.refused("set", typed, "1")
    assert f"did you mean {meant}?" in machine.refused("get", typed)


def test_all_settings_are_listed_as_a_configuration(machine):
    listed = machine.run("get")
    assert dict(line.split(" = ") for line in listed.splitlines()) == DEFAULTS | {"listen": "off"}
    machine.config.write_text(listed)
    assert machine.run("check") == listed


def test_missing_module_configfs_or_privilege_is_named(machine):
    changes = [("lend", HERE), ("set", "seal", "0"), ("peer", "remove", "a"), ("key", "load")]
    for command in (*changes, ("start",), ("stop",)):
        assert "only root" in machine.refused(*command, EUID=1000)
    assert machine.attempt("status", EUID=1000).returncode == 0
    machine.unload()
    for command in (*changes, ("status",), ("get",)):
        assert "not loaded" in machine.refused(*command)
    machine.config.touch()
    (machine.root / "bin/modprobe").unlink()
    assert "cannot run modprobe" in machine.refused("start")
    fill(machine.root / "sys/module/puma", {})
    assert "configfs is not mounted" in machine.refused("status")


@pytest.mark.parametrize("words", ["", "peer", "stats", "lend", "status --jsn", "stop now"])
def test_wrong_command_line_gets_the_usage(machine, words):
    assert "usage: pumactl" in machine.refused(*words.split(), status=2)


def test_status_of_a_machine_that_has_done_nothing(machine):
    machine.run("key", "unload")
    status = json.loads(machine.run("status", "--json"))
    assert [status[name] for name in ("hit_pct", "hit_latency_us", "listen")] == [None] * 3
    assert (status["key"], status["peers"], status["borrowers"]) == ("missing", [], [])
    assert re.search(r"^Hit rate +-$", machine.run("status"), re.MULTILINE)


def test_status_shows_the_modules_figures(machine):
    fill(machine.cleancache, {"enabled": 1, "hits": 300, "misses": 100})
    borrowers = "192.0.2.8:40000 256\n[2001:db8::1]:40001 512"
    fill(machine.puma, {"listen": HERE, "lend_state": "refaults", "borrowers": borrowers})
    stats = {"get_wait_us": 5000, "get_pages": 40, "borrowed_pages": 256, "lent_pages": 768}
    fill(machine.puma / "stats", stats | {"floods": 2, "auth_failures": 5})
    fill(machine.puma / "peers/big", PEER | {"reason": "lender-pressure"})
    fill(machine.puma / "peers/a peer being removed", {"address": ELSEWHERE})

    dropped = dict.fromkeys(DROPS, 0) | {"floods": 2, "auth_failures": 5}
    peer = {"name": "big", "address": THERE, "state": "connected", "reason": "lender-pressure"}
    peer |= {"short_latency_us": 140, "long_latency_us": 150, "put_pages": 300, "get_pages": 40}
    assert json.loads(machine.run("status", "--json")) == {
        **{"key": "loaded", "authenticate": True, "seal": True, "cleancache": True},
        **{"hits": 300, "misses": 100, "hit_pct": 75, "hit_latency_us": 125},
        **{"listen": HERE, "lend_state": "refaults"},
        **{"borrowed_bytes": 256 * PAGE, "lent_bytes": 768 * PAGE},
        "peers": [peer | {"borrowed_bytes": 256 * PAGE, "room_bytes": 512 * PAGE}],
        "borrowers": [
            {"address": "192.0.2.8:40000", "lent_bytes": 256 * PAGE},
            {"address": "[2001:db8::1]:40001", "lent_bytes": 512 * PAGE},
        ],
        "dropped": dropped,
        "counters": dropped | stats,
    }
    assert {" ".join(line.split()) for line in machine.run("status").splitlines()} >= {
        "Hit rate 75.0% (300 hits, 100 misses)",
        "Hit latency 125 us",
        "Lent 3.0 MiB",
        f"Lending at {HERE}: refaults (paused while this machine rereads what it evicted)",
        "Dropped peers auth_failures 5, floods 2",
        f"big {THERE} connected 140 us 1.0 MiB 2.0 MiB lender-pressure (it is short of memory)",
        "[2001:db8::1]:40001 2.0 MiB",
    }


ODD = [b'"', b"\\", b"\n", b"\x1b", b"\xff", b"\xc0\x80", b"\xed\xa0\x80", b"\xf4\x90\x80\x80"]
ODD += [b"\xe2\x82", b"%s", *(letter.encode() for letter in "aé€\U0001f408")]


@seeded
@given(st.lists(st.sampled_from(ODD), min_size=1, max_size=6).map(b"".join))
def test_any_peer_name_is_valid_json_and_one_row(machine, name):
    folder = machine.puma / "peers" / os.fsdecode(name)
    fill(folder, PEER)
    try:
        (peer,) = json.loads(machine.run("status", "--json"))["peers"]
        table = machine.attempt("status").stdout
    finally:
        shutil.rmtree(folder)
    assert peer["name"].replace("\ufffd", "") == name.decode(errors="ignore")
    assert table.split(b"\n")[-3].startswith(b"PEER")
    assert b"\x1b" not in table


def test_start_applies_the_file_once_and_stop_undoes_it(machine):
    machine.unload()
    before = machine.snapshot()
    machine.config.write_text(f"listen = {HERE}\nseal = 0\npeer a = {THERE}\npeer b = {THERE}\n")
    machine.run("start")
    assert [machine.value(name) for name in ("key", "listen", "seal")] == [KEY, HERE, "0"]
    assert machine.peers() == {"a": THERE, "b": THERE}
    assert machine.enabled()

    files = [path for path in machine.root.glob("sys/**/*") if path.is_file()]
    for path in files:
        os.utime(path, (0, 0))
    machine.run("start")
    assert [path for path in files if path.stat().st_mtime] == []

    machine.config.write_text(f"peer b = {ELSEWHERE}\npeer c = {THERE}\n")
    machine.run("start")
    assert {name: machine.value(name) for name in DEFAULTS} == DEFAULTS
    assert (machine.value("listen"), machine.peers()) == ("", {"b": ELSEWHERE, "c": THERE})

    machine.config.unlink()
    for _ in range(2):
        machine.run("stop")
        assert machine.snapshot() == before


def test_stop_leaves_cleancache_to_another_backend(machine):
    fill(machine.cleancache, {"enabled": 1, "backend": "other"})
    machine.run("stop")
    assert machine.enabled()
    assert not machine.puma.exists()


@pytest.mark.parametrize("loaded", [False, True])
def test_start_that_fails_late_changes_nothing(machine, loaded):
    machine.run("peer", "add", "old", THERE)
    if not loaded:
        machine.unload()
    machine.run("key", "new", "other")
    machine.config.write_text(
        f"key_file = {machine.root}/other\nlisten = {HERE}\nseal = 0\n"
        f"peer a = {THERE}\npeer b = {ELSEWHERE}\n"
    )
    assert "peer 'b'" in machine.refused("start", REFUSE=ELSEWHERE, ERRNO=errno.EINVAL)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("seal = 1", "seal is set twice"),
        (f"peer a = {ELSEWHERE}", "peer 'a' is set twice"),
        ("pause_ms 100", "expected NAME = VALUE"),
        ("= 100", "expected NAME = VALUE"),
        (f"peer = {THERE}", "expected peer NAME = ADDRESS"),
        (f"per b = {THERE}", "did you mean peer?"),
        ("keyfile = /key", "did you mean key_file?"),
        ("key_file = key", "starts with '/'"),
        (f"key = {KEY}", "file of its own"),
        ("pause_ms = 99", "from 100 to 3600000"),
        ("peer b = nowhere", "IPV4:PORT"),
        ("s\0e\0a\0l\0", "UTF-8"),
        ("# a comment\rseal = 1\r", "LF or CR LF"),
        pytest.param("#" * 5000, "longer than", id="long"),
    ],
)
def test_mistake_is_placed_and_found_before_any_change(machine, text, complaint):
    machine.unload()
    (machine.root / "bin/modprobe").unlink()
    machine.config.write_text(f"seal = 0\n\npeer a = {THERE}\n{text}\n")
    message = machine.refused("start")
    assert message.startswith("pumactl: ./etc/puma/puma.conf:4: ")
    assert complaint in message


def test_file_that_is_missing_a_folder_or_too_full_is_refused(machine):
    assert "puma.conf: No such file" in machine.refused("start")
    assert "Is a directory" in machine.refused("start", "etc")
    machine.config.write_text("".join(f"peer {number} = {THERE}\n" for number in range(17)))
    assert ":17: more than 16 peers" in machine.refused("start")


def show(host, port):
    return f"[{host}]:{port}" if host.version == 6 else f"{host}:{port}"


HOSTS = st.ip_addresses(network="192.0.2.0/24") | st.integers(0, 2**32).map(
    lambda number: ipaddress.ip_address("2001:db8::") + number
)
ADDRESSES = st.builds(show, HOSTS, st.integers(1, 65535))
PAIRS = st.lists(st.integers(1, 30000000), min_size=2, max_size=2).map(sorted)
VALUES = {name: st.integers(*facts[1:]).map(str) for name, facts in NUMBERS.items()}
VALUES |= {name: st.sampled_from(choices) for name, (_, choices) in CHOICES.items()}
VALUES |= dict.fromkeys(THRESHOLDS, PAIRS.map(lambda pair: f"{pair[0]} {pair[1]}"))
VALUES |= dict.fromkeys(("listen", "peer a", "peer é-2", "peer peer"), ADDRESSES)


@st.composite
def configurations(draw):
    """Return what a file sets, and its bytes."""
    names = draw(st.lists(st.sampled_from(sorted(VALUES)), unique=True, max_size=8))
    values = {name: draw(VALUES[name]) for name in names}
    blank = st.sampled_from(["", " ", "\t", "  \t"])
    comment = st.sampled_from(["", "#", "# seal = maybe", "#é # ="])
    lines = []
    for name, value in values.items():
        lines += draw(st.lists(blank | comment, max_size=1))
        words = (*name.replace(" ", "\0 \0").split("\0"), "=", value, draw(comment))
        lines.append("".join(draw(blank) + word for word in words))
    newline = draw(st.sampled_from(["\n", "\r\n"]))
    text = newline.join(lines) + draw(st.sampled_from(["", newline]))
    return values, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig"])))


@seeded
@given(configurations())
def test_layout_does_not_change_what_a_file_sets(machine, configuration):
    values, data = configuration
    machine.config.write_bytes(data)
    assert dict(line.split(" = ") for line in machine.run("check").splitlines()) == values


@seeded
@given(configurations(), st.integers(0, 999), st.integers(0, 3), st.binary(max_size=4))
def test_damaged_file_is_understood_or_its_line_is_named(machine, configuration, at, cut, noise):
    _, data = configuration
    at %= len(data) + 1
    machine.config.write_bytes(data[:at] + noise + data[at + cut :])
    result = machine.attempt("check")
    if result.returncode:
        place = re.fullmatch(rb"pumactl: \S+puma\.conf:(\d+): .+\n", result.stderr)
        assert (result.returncode, bool(place)) == (1, True)
        assert data[:at].count(b"\n") < int(place[1]) <= (data + noise).count(b"\n") + 1
    else:
        machine.config.write_bytes(result.stdout)
        assert machine.attempt("check").stdout == result.stdout


def test_example_is_valid_with_every_line_enabled(machine):
    example = (tool_folder("pumactl") / "puma.conf").read_text()
    example = re.sub(r"(?m)^#(?=\w)", "", example).replace("/etc/", f"{machine.root}/etc/")
    machine.config.write_text(example)
    machine.run("start")
    assert (machine.value("listen"), len(machine.peers())) == (HERE, 2)


def test_manual_has_every_command_setting_and_member(machine):
    manual = (tool_folder("pumactl") / "pumactl.8").read_text()
    commands = re.findall(r"(?m)^  ([a-z]+(?: [a-z]+\b)?)", machine.run("--help"))
    fill(machine.puma / "peers/big", PEER)
    status = json.loads(machine.run("status", "--json"))
    wanted = [f"pumactl {command}\\fR" for command in commands]
    wanted += [f'{name} " (' for name in DEFAULTS]
    wanted += [*status, *status["peers"][0], *status["dropped"]]
    assert len(commands) > 10
    assert [words for words in wanted if words not in manual] == []


def test_manual_unit_and_example_reach_the_guests(tmp_path, monkeypatch):
    source = tmp_path / "vm-images"
    shutil.copytree(tool_folder("").parent, source, ignore=shutil.ignore_patterns("*.c"))
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))
    for place in (
        "share/man/man8/pumactl.8",
        "lib/systemd/system/puma.service",
        "share/pumactl/puma.conf",
    ):
        (source / "tools/pumactl" / Path(place).name).write_text("edited")
        assert (tools.build(source) / place).read_text() == "edited"
