"""PUMA's settings and status, and cheap ways to fill a guest's cache."""

from contextlib import contextmanager

from pagecommons.base.units import MIB
from support.cached_files import PAGE, PUMA, counters

PAGES_PER_MIB = MIB // PAGE


def setting(guest, name):
    return guest.read(f"{PUMA}/{name}").strip()


def peer(guest, name, lender="lender"):
    """Return a file of the folder in which `guest` describes one of its lenders."""
    value = setting(guest, f"peers/{lender}/{name}")
    return int(value) if value.isdecimal() else value


@contextmanager
def settings(guest, **values):
    """Give the module these settings during the block."""

    def script(chosen):
        return " && ".join(f"echo {value} >{PUMA}/{name}" for name, value in chosen.items())

    before = {name: setting(guest, name) for name in values}
    guest.run(script(values))
    try:
        yield
    finally:
        guest.run(script(before))


@contextmanager
def delay(guest, towards, milliseconds):
    """Delay what one guest sends to another during the block."""
    device = guest.interface_to(towards)
    guest.run(f"tc qdisc add dev {device} root netem delay {milliseconds}ms")
    try:
        yield
    finally:
        guest.run(f"tc qdisc del dev {device} root")


def lent(lender):
    return counters(lender)["lent_pages"]


def offer(borrower, mib):
    """Evict that many new pages, no faster than the link takes them.  They are a sparse file's."""
    borrower.run(
        f"set -e; file=$(mktemp /data/file-XXXXXX); truncate -s {mib}M $file;"
        f"for at in $(seq 0 4 {mib - 1}); do"
        "  dd if=$file of=/dev/null bs=4M count=1 skip=$((at / 4)) status=none;"
        f"  fileop evict $file $((at * {MIB})) {4 * MIB};"
        f"  until read -r used <{PUMA}/stats/pool_pages_used; [ $used = 0 ]; do sleep .01; done;"
        "done",
        timeout=300,
    )


def cache(guest, path, mib, reads=1):
    """Fill the cache with a sparse file.  After three reads it is on the active list."""
    guest.run(f"truncate -s {mib}M {path} && cat {' '.join(reads * [path])} >/dev/null")


def resident(guest, path):
    """Return how many pages of a file are in the page cache."""
    return int(guest.run(["fincore", "--noheadings", "--output=PAGES", path]).stdout)


def meminfo_mib(guest, name):
    fields = dict(line.split()[:2] for line in guest.read("/proc/meminfo").splitlines())
    return int(fields[f"{name}:"]) // 1024
