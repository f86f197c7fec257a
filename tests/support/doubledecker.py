"""A host with both of DoubleDecker's stores, and cgroups in its guests that use them."""

import itertools

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec, host_for
from pagecommons.systems import cleancache
from support.batch import ask
from support.cached_files import PAGE, File
from support.guests import eventually

SETTINGS = "/sys/module/doubledecker_host/parameters"
ROOT = "/sys/fs/cgroup"
STORE_MIB = 16
SSD = "/dev/loop0"
# A busy machine must not turn hits into misses.
TIMEOUT_MS = 60000
LOAD = (
    f"modprobe doubledecker_host memory_mib={STORE_MIB} "
    f"ssd={SSD} ssd_mib={STORE_MIB} ssd_timeout_ms={TIMEOUT_MS}"
)
_serials = itertools.count()


def join(guest):
    guest.run("modprobe doubledecker_guest")
    cleancache.skip_system_disks(guest)
    cleancache.switch(guest, True)


def specs():
    guests = [
        GuestSpec("guest1", memory=384 * MIB, kernel="debug"),
        GuestSpec("guest2", memory=128 * MIB, kernel="perf"),
    ]
    return [host_for(guests), *guests]


def set_up(cluster):
    cluster["host"].run(f"truncate -s {2 * STORE_MIB}M /data/ssd && losetup {SSD} /data/ssd")
    cluster["host"].run(LOAD)
    for name in ("guest1", "guest2"):
        join(cluster[name])


def await_host(guest):
    """A guest may have yet to notice that the host's module is another."""
    assert eventually(lambda: "entitlement 0" not in guest.read(f"{ROOT}/memory.cleancache.stat"))


def tidy(guest):
    """Remove what File and Group have made."""
    ask(guest, f"rm -f /data/file-*; rmdir {ROOT}/pool-*/* {ROOT}/pool-* 2>&-; :")


def listing(cluster):
    """Return the host's lines, each as its kind and its fields."""
    lines = (line.split() for line in cluster["host"].read("/proc/doubledecker").splitlines())
    return [(kind, dict(word.split("=") for word in words)) for kind, *words in lines]


def machine(cluster, pid):
    return next((found for _, found in listing(cluster) if found.get("pid") == str(pid)), None)


def used(cluster, pid):
    found = machine(cluster, pid)
    return int(found["memory_used"]) + int(found["ssd_used"])


def store(cluster, name):
    """Return a store's figures."""
    found = next(found for _, found in listing(cluster) if found.get("name") == name)
    return {key: int(value) for key, value in found.items() if key != "name"}


class Group:
    def __init__(self, guest, weight=None, parent=ROOT, store=None):
        self.guest, self.path = guest, f"{parent}/pool-{next(_serials)}"
        guest.run(f"echo +memory >{parent}/cgroup.subtree_control && mkdir {self.path}")
        if weight is not None:
            guest.write(f"{self.path}/memory.cleancache.weight", str(weight))
        if store is not None:
            guest.write(f"{self.path}/memory.cleancache.store", store)

    def run(self, command):
        return ask(self.guest, f"sh -c 'echo $$ >{self.path}/cgroup.procs && {command}'")

    def store(self, pages):
        """Return a file whose pages this cgroup has written, and then evicted."""
        file = File(self.guest, PAGE)
        file.truncate(0)
        self.run(f"{file.write_command(0, pages * PAGE)} && fileop evict {file.path}")
        return file

    def stat(self):
        lines = self.guest.read(f"{self.path}/memory.cleancache.stat").splitlines()
        return {name: int(value) for name, value in map(str.split, lines)}
