"""Makes allocations and disk requests fail in the debug kernel."""

from contextlib import contextmanager
from functools import cache

from pagecommons.base import process
from support.batch import ask, flush, send

# Where fsync() and sync_file_range() write a file.  Below do_writepages() the flusher would fail
# too, and with it ext4's metadata.
FSYNC = "file_write_and_wait_range"
SYNC_RANGE = "__filemap_fdatawrite_range"

_DEBUGFS = "/sys/kernel/debug"
# `times` counts down from here, which tells how many failures there were.
_PLENTY = 1_000_000
_ANYWHERE = (0, 2**64 - 1)
_COMMON = {"verbose": 0, "times": _PLENTY, "interval": 1, "space": 0, "stacktrace-depth": 32}
_DEFAULTS = {
    "failslab": {"ignore-gfp-wait": 0, "cache-filter": 0},
    "fail_page_alloc": {"ignore-gfp-wait": 0, "ignore-gfp-highmem": 0, "min-order": 0},
    "fail_make_request": {},
}


@cache
def _functions(vmlinux):
    """Return each function's first address, and the one after its last."""
    lines = process.run(["nm", "--print-size", vmlinux]).stdout.splitlines()
    symbols = (words for words in map(str.split, lines) if len(words) == 4 and words[2] in "tT")
    return {name: (int(at, 16), int(at, 16) + int(size, 16)) for at, size, _, name in symbols}


class Injector:
    """Each method gives a context, and fails its test if the block provoked no failure.

    `below` names a function of the kernel proper that must be on the stack.  Other keywords are
    settings from the kernel's Documentation/fault-injection/, with `_` for `-`.
    """

    def __init__(self, guest, kernel):
        self._guest = guest
        self._vmlinux = kernel.vmlinux

    def objects(self, below, **settings):
        return self._failing("failslab", below, settings)

    def pages(self, below, **settings):
        return self._failing("fail_page_alloc", below, settings)

    def objects_of(self, slab):
        marker = f"/sys/kernel/slab/{slab}/failslab"
        return self._failing("failslab", None, {"cache_filter": 1}, marker)

    def requests(self, below, **settings):
        """Fail requests to the disk of /data."""
        return self._failing("fail_make_request", below, settings, "/sys/block/vdc/make-it-fail")

    @contextmanager
    def _failing(self, kind, below, settings, marker="/dev/null"):
        folder = f"{_DEBUGFS}/{kind}"
        start, end = _functions(self._vmlinux)[below] if below else _ANYWHERE
        values = {
            **_COMMON,
            **_DEFAULTS[kind],
            **{name.replace("_", "-"): value for name, value in settings.items()},
            "require-start": hex(start),
            "require-end": hex(end),
            "probability": 100,  # Last, since it starts the failures.
        }
        writes = [f"echo {value} >{folder}/{name}" for name, value in values.items()]
        send(self._guest, " && ".join([f"echo 1 >{marker}", *writes]))
        try:
            yield
            flush(self._guest)
        finally:
            stop = f"echo 0 >{folder}/probability && echo 0 >{marker} && cat {folder}/times"
            left = int(ask(self._guest, stop).stdout)
        assert left < _PLENTY, f"{kind} made nothing fail"
