"""ddctl, built for a folder tree that stands for a machine's /proc and /sys."""

import errno
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pagecommons.base import project
from pagecommons.base.units import MIB
from support.tools import compile_tool, tool_folder

PAGE = os.sysconf("SC_PAGESIZE")
SETTINGS = {"memory_mib": 16, "ssd": "none", "ssd_mib": 7, "global": "N", "max_vm_pages": 9}
STAT = {"id": 1, "used": MIB, "entitlement": 2 * MIB, "hits": 3, "misses": 4, "evictions": 5}
STORES = """\
store name=memory capacity=4096 used=768
store name=ssd capacity=8192 used=256 reads=1 writes=2 errors=3 corrupt=4 timeouts=5
"""
VM = "vm pid={} weight=100 memory_used={} memory_entitlement={} ssd_used={} ssd_entitlement={} "
VM += "calls=9 pages=40 metadata=9000\n"
LISTING = f"""{STORES}{VM.format(412, 768, 4096, 256, 8192)}\
pool id=1 weight=25 store=memory memory_used=512 ssd_used=0 entitlement=4096 hits=3 evictions=6
pool id=7 weight=75 store=ssd memory_used=256 ssd_used=256 entitlement=8192 hits=8 evictions=0
{VM.format(500, 0, 0, 0, 0)}"""

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)


class Machine:
    def __init__(self, program, root):
        self.program, self.root = program, root.resolve()
        self.listing = self.root / "proc/doubledecker"
        self.settings = self.root / "sys/module/doubledecker_host/parameters"
        self.cleancache = self.root / "sys/kernel/mm/cleancache"
        self.cgroups = self.root / "sys/fs/cgroup"
        fill(self.settings, SETTINGS)
        fill(self.cleancache, {"backend": "doubledecker", "enabled": 1})
        fill(self.root / "proc/412", {"comm": "qemu", "cmdline": "qemu\0-name\0guest=web,a=b\0"})
        self.listing.write_text(LISTING)
        self.cgroup("", 100)

    def cgroup(self, name, weight="inherit", store="memory", **figures):
        stat = "\n".join(f"{key} {value}" for key, value in (STAT | figures).items())
        files = {"weight": weight, "store": store, "stat": stat, "migrate": ""}
        fill(self.cgroups / name, {f"memory.cleancache.{key}": files[key] for key in files})
        return self.cgroups / name

    def attempt(self, *words, error=0):
        return subprocess.run(
            [self.program, *map(str, words)],
            cwd=self.root,
            env={"ERRNO": str(error)} if error else {},
            capture_output=True,
            timeout=60,
            check=False,
        )

    def run(self, *words):
        result = self.attempt(*words)
        assert (result.returncode, result.stderr) == (0, b"")
        return result.stdout.decode()

    def refused(self, *words, error=0):
        """Return the one line of a command that must fail."""
        result = self.attempt(*words, error=error)
        assert (result.returncode, result.stdout) == (1, b"")
        assert re.fullmatch(rb"ddctl: .+\n", result.stderr)
        return result.stderr.decode()

    def status(self):
        return json.loads(self.run("status", "--json"))

    def pools(self):
        return json.loads(self.run("pool", "list", "--json"))

    def files(self):
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}

    def written(self, *words):
        """Return the new text of each file that a command changes."""
        before = self.files()
        assert self.run(*words) == ""
        return {path: data.decode() for path, data in self.files().items() if data != before[path]}


def fill(folder, values):
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in values.items():
        (folder / name).write_text(f"{value}\n")


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    write = Path(__file__).parent.parent / "support/refusing_write.c"
    return compile_tool("ddctl", tmp_path_factory, '-DROOT="."', write, "-Wl,--wrap=write")


@pytest.fixture
def machine(program, tmp_path):
    return Machine(program, tmp_path)


@pytest.mark.parametrize(
    "words",
    ["", "ssd", "status 1", "ssd attach", "ssd detach --force", "vm weight 1", "pool migrate /"],
)
def test_wrong_command_line_gets_the_usage(machine, words):
    result = machine.attempt(*words.split())
    assert (result.returncode, result.stdout) == (2, b"")
    assert result.stderr.startswith(b"usage: ddctl ")


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("memory size 2G", "memory_mib", "2048"),
        ("memory size 0", "memory_mib", "0"),
        ("ssd attach /dev/sdb", "ssd", "/dev/sdb"),
        ("ssd attach /dev/sdb --force", "ssd", "force:/dev/sdb"),
        ("ssd detach", "ssd", "none"),
        ("ssd size 1T", "ssd_mib", "1048576"),
        ("ssd size all", "ssd_mib", "0"),
        ("vm limit 3M", "max_vm_pages", str(3 * MIB // PAGE)),
        ("vm limit none", "max_vm_pages", "0"),
        ("mode global", "global", "Y"),
        ("mode weighted", "global", "N"),
    ],
)
def test_host_command_changes_its_one_setting(machine, words, name, value):
    assert machine.written(*words.split()) == {machine.settings / name: value}


def test_vm_is_weighed_by_its_process(machine):
    assert machine.written("vm", "weight", 412, 10000) == {machine.listing: "412 10000"}


@pytest.mark.parametrize("name", ["none", "force:/dev/sda"])
def test_device_s_name_is_never_taken_for_an_order(machine, name):
    assert list(machine.written("ssd", "attach", name).values()) == [f"{machine.root}/{name}"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("memory", "size", 512), "such as 512M"),
        (("memory", "size", "4096T"), "too large"),
        (("ssd", "size", 0), "ddctl ssd detach"),
        (("ssd", "attach", ""), "cannot name a device"),
        (("ssd", "attach", "/dev/sda "), "cannot name a device"),
        (("vm", "limit", "0M"), "'none'"),
        (("vm", "weight", 0, 1), "not a process id"),
        (("vm", "weight", 2**32 + 412, 1), "not a process id"),
        (("vm", "weight", 412, 10001), "from 0 to 10000"),
        (("mode", "fifo"), "weighted or global"),
        (("pool", "weight", "/", -1), "from 0 to 10000"),
        (("pool", "store", "/", "tape"), "memory or ssd"),
        (("pool", "weight", "", 1), "cannot name a cgroup"),
        (("pool", "weight", "../cgroup", 1), "cannot name a cgroup"),
        (("pool", "weight", "nobody", 1), "no cgroup nobody"),
        (("pool", "weight", "memory.cleancache.stat", 1), "no cgroup"),
        (("pool", "weight", "bare", 1), "+memory"),
        (("pool", "destroy", "heir"), "no pool of its own"),
        (("pool", "migrate", "/", "gone"), "gone: No such file"),
        (("pool", "migrate", "/", "proc"), "not a regular file"),
    ],
)
def test_bad_argument_changes_nothing(machine, words, complaint):
    (machine.cgroups / "bare").mkdir()
    machine.cgroup("heir")
    before = machine.files()
    assert complaint in machine.refused(*words)
    assert machine.files() == before


@pytest.mark.parametrize(
    ("words", "error", "complaint"),
    [
        ("memory size 9T", errno.EINVAL, "more than this machine's memory"),
        ("ssd attach /dev/x", errno.EBUSY, "/dev/x: it is mounted, or in use"),
        ("ssd attach /dev/x", errno.ENOTEMPTY, "--force destroys"),
        ("ssd attach /dev/x", errno.ENOTBLK, "not a block device"),
        ("ssd attach /dev/x", errno.ENOENT, "no such device"),
        ("ssd attach /dev/x", errno.EROFS, "it is read-only"),
        ("ssd attach /dev/x", errno.EACCES, "it is read-only"),
        ("ssd attach /dev/x", errno.ENOSPC, "smaller than 16 MiB"),
        ("ssd attach /dev/x", errno.EOPNOTSUPP, "zoned"),
        ("ssd attach /dev/x", errno.EIO, "Input/output error"),
        ("ssd detach", errno.ETIMEDOUT, "has hung"),
        ("vm weight 412 1", errno.ESRCH, "process 412 (web) runs no KVM guest"),
        ("vm weight 413 1", errno.ESRCH, "no process 413"),
        ("pool weight / 1", errno.EPERM, "CAP_SYS_RESOURCE"),
        ("pool weight / 1", errno.ENOSPC, "256 pools already"),
        ("pool store / ssd", errno.ENODEV, "being removed"),
        ("pool destroy /", errno.EINVAL, "give it weight 0"),
        ("pool migrate / proc/412/comm", errno.EOPNOTSUPP, "does not store this file"),
    ],
)
def test_kernel_s_refusal_is_explained(machine, words, error, complaint):
    assert complaint in machine.refused(*words.split(), error=error)


def test_refusal_names_what_is_in_the_way(machine):
    fill(machine.settings, {"ssd": "/dev/old"})
    fill(machine.cleancache, {"backend": "puma"})
    assert "/dev/old is attached" in machine.refused("ssd", "attach", "/dev/x", error=errno.EBUSY)
    migrate = ("pool", "migrate", "/", machine.listing)
    assert "backend is puma" in machine.refused(*migrate, error=errno.EOPNOTSUPP)


def test_wrong_machine_is_told_what_it_lacks(machine):
    shutil.rmtree(machine.settings)
    assert "this is a guest" in machine.refused("status")
    fill(machine.cleancache, {"backend": "none"})
    assert "modprobe doubledecker_host" in machine.refused("mode", "global")
    shutil.rmtree(machine.cgroups)
    assert "cgroup v2" in machine.refused("pool", "list")
    shutil.rmtree(machine.cleancache)
    assert "CONFIG_CLEANCACHE" in machine.refused("pool", "list")


@seeded
@given(st.from_regex(r"[0-9]{1,22}[MGT]|[-+ 0-9.MGTKmx]{0,5}", fullmatch=True))
def test_size_is_exact_or_refused(machine, size):
    result = machine.attempt("memory", "size", "--", size)
    found = re.fullmatch(r"(\d+)([MGT])", "0M" if size == "0" else size)
    mib = int(found[1]) << 10 * "MGT".index(found[2]) if found else 2**32
    assert result.returncode == (mib >= 2**32)
    assert result.returncode or (machine.settings / "memory_mib").read_text() == str(mib)


def test_table_is_a_tree_of_stores_vms_and_pools(machine):
    fill(machine.settings, {"ssd": "/dev/sdb", "max_vm_pages": 8192})
    assert machine.run("status").splitlines() == [
        "STORE           WEIGHT         USED     ENTITLED       HITS  EVICTIONS  NAME",
        "memory                      3.0 MiB     16.0 MiB",
        "  vm 412           100      3.0 MiB     16.0 MiB                        web",
        "    pool 1          25      2.0 MiB     16.0 MiB          3          6",
        "    pool 7           -      1.0 MiB            -                        (now in ssd)",
        "  vm 500           100      0.0 MiB      0.0 MiB",
        "ssd                         1.0 MiB     32.0 MiB                        /dev/sdb",
        "  vm 412           100      1.0 MiB     32.0 MiB                        web",
        "    pool 7          75      1.0 MiB     32.0 MiB          8          0",
        "",
        "The mode is weighted. A VM may store at most 32.0 MiB.",
        "SSD: 1 reads, 2 writes, 3 errors, 4 corrupt, 5 timeouts.",
    ]


def test_json_has_every_figure_in_bytes(machine):
    fill(machine.settings, {"global": "Y"})
    status = machine.status()
    web, idle = status.pop("vms")
    ssd = {"device": None, "reads": 1, "writes": 2, "errors": 3, "corrupt": 4, "timeouts": 5}
    assert status == {
        "mode": "global",
        "vm_limit_bytes": 9 * PAGE,
        "stores": {
            "memory": {"capacity_bytes": 16 * MIB, "used_bytes": 3 * MIB},
            "ssd": {"capacity_bytes": 32 * MIB, "used_bytes": MIB, **ssd},
        },
    }
    assert web.pop("pools")[1] == {
        **{"id": 7, "weight": 75, "store": "ssd", "used_bytes": {"memory": MIB, "ssd": MIB}},
        **{"entitlement_bytes": 32 * MIB, "hits": 8, "evictions": 0},
    }
    assert web == {
        **{"pid": 412, "name": "web", "weight": 100, "calls": 9, "pages": 40},
        "used_bytes": {"memory": 3 * MIB, "ssd": MIB},
        "entitlement_bytes": {"memory": 16 * MIB, "ssd": 32 * MIB},
        "metadata_bytes": 9000,
    }
    assert (idle["name"], idle["pools"]) == (None, [])


@pytest.mark.parametrize("pages", [0, 2**64 - 1])
def test_vm_limit_that_binds_nobody_is_null(machine, pages):
    fill(machine.settings, {"max_vm_pages": pages})
    assert machine.status()["vm_limit_bytes"] is None


def test_guest_cannot_spoil_the_status_with_a_pool_s_id(machine):
    machine.listing.write_text(LISTING.replace("id=7", f"id={2**64 - 1}"))
    assert machine.status()["vms"][0]["pools"][1]["id"] == 2**64 - 1


@seeded
@given(st.randoms(use_true_random=False))
def test_order_of_keys_and_what_is_unknown_do_not_matter(machine, random):
    machine.listing.write_text(LISTING)
    expected, lines = machine.status(), []
    for kind, *fields in map(str.split, LISTING.splitlines()):
        fields += ["unused=x", "weighty=1"]
        random.shuffle(fields)
        lines += [" ".join([kind, *fields]), random.choice(["vms pid=1", "store name=tape"])]
    machine.listing.write_text("\n".join([*lines, ""]))
    assert machine.status() == expected


NOISE = st.binary(max_size=3) | st.sampled_from([b" ", b"\n", b"\0", b"=", b"-", b"9" * 20])


@seeded
@given(st.integers(0, len(LISTING) - 1), st.integers(0, 3), NOISE)
def test_damaged_listing_is_read_as_it_stands_or_its_line_is_named(machine, at, cut, noise):
    damaged = LISTING[:at].encode() + noise + LISTING[at + cut :].encode()
    machine.listing.write_bytes(damaged)
    result = machine.attempt("status", "--json")
    if result.returncode:
        place = re.fullmatch(rb"ddctl: \S+/doubledecker:(\d+): .+\n", result.stderr)
        assert (result.returncode, result.stdout, bool(place)) == (1, b"", True)
        assert LISTING[:at].count("\n") < int(place[1]) <= damaged.count(b"\n") + 1
    else:
        pools = [pool for vm in json.loads(result.stdout)["vms"] for pool in vm["pools"]]
        hits = re.findall(rb"(?m)^pool .* hits=(\d+) ", damaged)
        assert [pool["hits"] for pool in pools] == list(map(int, hits))


@pytest.mark.parametrize("name", ["a/b", "/a/b/", "/sys/fs/cgroup/a/b"])
def test_cgroup_is_named_by_its_path_or_its_folder(machine, name):
    machine.cgroup("a")
    folder = machine.cgroup("a/b", 5)
    for words, file, value in [
        (("weight", name, "007"), "weight", "7"),
        (("store", name, "ssd"), "store", "ssd"),
        (("destroy", name), "weight", "inherit"),
    ]:
        assert machine.written("pool", *words) == {folder / f"memory.cleancache.{file}": value}


def test_pools_are_listed_by_cgroup_without_those_that_inherit_or_are_going(machine):
    machine.cgroup("z\x1b", 0, id=2)
    machine.cgroup("a")
    machine.cgroup("a/b", 30, "ssd", id=3, later=1)
    (machine.cgroups / "a/bare").mkdir()
    (machine.cgroup("going", 1) / "memory.cleancache.stat").unlink()
    found = machine.pools()
    assert [pool["cgroup"] for pool in found["pools"]] == ["/", "/a/b", "/z\x1b"]
    assert (found["backend"], found["enabled"]) == ("doubledecker", True)
    assert found["pools"][1] == {
        **{"cgroup": "/a/b", "id": 3, "weight": 30, "store": "ssd", "used_bytes": MIB},
        **{"entitlement_bytes": 2 * MIB, "hits": 3, "misses": 4, "evictions": 5},
    }
    assert machine.run("pool", "list").splitlines() == [
        "ID    WEIGHT  STORE          USED     ENTITLED       HITS     MISSES  EVICTIONS  CGROUP",
        "1        100  memory      1.0 MiB      2.0 MiB          3          4          5  /",
        "3         30  ssd         1.0 MiB      2.0 MiB          3          4          5  /a/b",
        "2          0  memory      1.0 MiB      2.0 MiB          3          4          5  /z?",
    ]


def test_figure_that_is_not_a_number_is_named(machine):
    machine.cgroup("a", 1, hits="many")
    assert "the hits of cgroup /a" in machine.refused("pool", "list")


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        ({"backend": "none"}, "modprobe doubledecker_guest"),
        ({"backend": "puma"}, "backend is puma"),
        ({"enabled": 0}, "cleancache is off"),
        ({}, "The host gives this machine no share"),
    ],
)
def test_list_says_why_nothing_is_stored(machine, state, reason):
    machine.cgroup("", 100, entitlement=0)
    fill(machine.cleancache, state)
    assert reason in machine.run("pool", "list").splitlines()[-1]


def test_manuals_have_every_command_and_member(machine):
    page = (tool_folder("ddctl") / "ddctl.8").read_text()
    reference = (project.root() / "docs/ddctl.md").read_text()
    commands = re.findall(r"(?m)^  (status|mode|[a-z]+ [a-z]+)", machine.run("--help"))
    members = set(re.findall(r'"(\w+)":', json.dumps([machine.status(), machine.pools()])))
    assert (len(commands), "misses" in members) == (13, True)
    assert [name for name in commands if f"ddctl {name}\\fR" not in page] == []
    wanted = [*(f"`{name}" for name in commands), *(f"`{name}`" for name in members)]
    assert [words for words in wanted if words not in reference] == []
