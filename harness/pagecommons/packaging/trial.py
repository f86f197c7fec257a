"""Uses each system once, with the packaged tools, in two guests that booted the packaged kernel."""

from collections.abc import Iterator

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import KIB, MIB
from pagecommons.machine import Cluster, Guest
from pagecommons.packaging import tools
from pagecommons.systems import cleancache, puma, residency

_TIMEOUT_S = 300
_FILE_MIB = 8
_PAGE = 4 * KIB
_PAGES = _FILE_MIB * MIB // _PAGE
_GROUP = "/sys/fs/cgroup/reader"
_CGROUP = f"mkdir -p {_GROUP}; echo $$ >{_GROUP}/cgroup.procs"
# Modules from outside the kernel's tree set this bit.  An unsigned one would set another.
_TAINT_OUT_OF_TREE = 1 << 12


def run(cluster: Cluster, xfs_device: str) -> Iterator[str]:
    """Yield a line for each thing that works, and raise at the first that does not."""
    borrower, lender = cluster.values()
    _shell(borrower, f"mkfs.xfs -q -f -K {xfs_device}; mount {xfs_device} /mnt")
    _start_puma(borrower, lender)
    for name, folder in (("ext4", "/data"), ("XFS", "/mnt")):
        hits = _reread(borrower, f"{folder}/file")
        yield f"PUMA served {hits} of {_PAGES} evicted pages on {name}, with the right bytes"
    for guest in cluster.values():
        _shell(guest, "pumactl stop")
    yield f"basecache left {_basecache(borrower)} of {_PAGES} pages cached on XFS after a read"
    yield f"Cacol left {_cacol(borrower)} of {_PAGES} pages cached after a first read"
    yield f"unmapped page control evicted {_control(borrower)} pages"
    _load_the_rest(lender)
    yield "the kernel accepts DoubleDecker's modules and the cooperative balloon's driver"
    for guest in cluster.values():
        if taint := int(guest.read("/proc/sys/kernel/tainted")) & ~_TAINT_OUT_OF_TREE:
            raise PagecommonsError(f"{guest.name}'s kernel is tainted: {taint:#x}")


def _shell(guest: Guest, script: str) -> str:
    # /usr/local has the harness's own copies of the tools.
    prologue = f"set -e; PATH={tools.INSTALLED_IN}:/usr/bin"
    return guest.run(f"{prologue}\n{script}", timeout=_TIMEOUT_S).stdout.strip()


def _until(condition: str) -> str:
    """Return a script that waits for a condition, and fails with it after a minute of sleeps."""
    return f"for try in $(seq 60); do ! {condition} || break; sleep 1; done; {condition}"


def _start_puma(borrower: Guest, lender: Guest) -> None:
    key = _shell(lender, "pumactl key new >/dev/null; cat /etc/puma/key")
    _shell(borrower, f"umask 077; mkdir -p /etc/puma; echo {key} >/etc/puma/key")
    address = f"{lender.address}:{puma.PORT}"
    lender.write("/etc/puma/puma.conf", f"listen = {address}\n")
    # An emulated lender on a busy host may be slower than any disk.
    patience = "latency_control = 0\nget_timeout_ms = 30000\nsequential_filter = 0\n"
    borrower.write("/etc/puma/puma.conf", f"peer lender = {address}\n{patience}")
    for guest in (lender, borrower):
        # These guests have no systemd to run the unit.
        _shell(guest, "$(sed -n s/^ExecStart=//p /lib/systemd/system/puma.service | grep .)")
    if (state := lender.read(f"{puma.CONFIGFS}/lend_state").strip()) != "lending":
        raise PagecommonsError(f"{lender.name} does not lend: its lend_state is {state}")
    _shell(borrower, _until(f"grep -qx connected {puma.CONFIGFS}/peers/lender/state"))
    cleancache.skip_system_disks(borrower)


def _reread(guest: Guest, file: str) -> int:
    """Write a file, evict it and read it.  Return how many of its pages were hits."""
    write = f"dd if=/dev/urandom of={file} bs=1M count={_FILE_MIB} conv=fsync status=none"
    written = _shell(guest, f"{write}; md5sum {file}; {_uncache(file)}")
    _shell(guest, f"{_CGROUP}; cat {file} >/dev/null")
    # It fails once the cgroup is empty.
    _shell(guest, f"echo {2 * _FILE_MIB}M >{_GROUP}/memory.reclaim || :; sleep 1")
    before = cleancache.counters(guest)["hits"]
    if _shell(guest, f"md5sum {file}") != written:
        raise PagecommonsError(f"{file} changed on its way through PUMA")
    if not (hits := cleancache.counters(guest)["hits"] - before):
        raise PagecommonsError(f"PUMA served no page of {file}:\n{_shell(guest, 'pumactl status')}")
    return hits


def _uncache(file: str) -> str:
    return f"dd if={file} iflag=nocache count=0 status=none"


def _left_after_reading(guest: Guest, who: str, file: str, set_up: str) -> int:
    listing = f"/usr/local/bin/resident files {file}"
    cached = _shell(guest, f"{_uncache(file)}; {set_up}; cat {file} >/dev/null; {listing}")
    # It names each file by its position.
    left = residency.parse(cached, ["0"])["0"].size // _PAGE
    if left > _PAGES // 2:
        raise PagecommonsError(f"{who} left {left} of the {_PAGES} pages of {file} cached")
    return left


def _basecache(guest: Guest) -> int:
    return _left_after_reading(
        guest, "basecache", "/mnt/file", "mount -o remount,basecache=none /mnt"
    )


def _cacol(guest: Guest) -> int:
    # The shell stands for a hypervisor.
    register = "exec 3</data/file; cacolctl register $$ /data/file >/dev/null"
    return _left_after_reading(guest, "Cacol", "/data/file", register)


def _control(guest: Guest) -> int:
    evicted = "/sys/kernel/mm/unmapped/control_pages"
    _shell(guest, "cat /data/file >/dev/null; sysctl vm.unmapped_page_control=1")
    _shell(guest, f"{_until(f'grep -qvx 0 {evicted}')}; sysctl vm.unmapped_page_control=0")
    return int(guest.read(evicted))


def _load_the_rest(guest: Guest) -> None:
    _shell(guest, "modprobe --all doubledecker_host virtio_balloon")
    _shell(guest, "ddctl memory size 16M; ddctl status")
    # Under emulation it declines, but only after the kernel has checked and linked it.
    _shell(guest, "modprobe doubledecker_guest || dmesg | grep 'not an unencrypted guest of KVM'")
    guest.write("/sys/module/virtio_balloon/parameters/cooperative", "1")
