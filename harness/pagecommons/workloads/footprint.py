"""footprint: the kernel memory that it takes to keep files' pages on a PUMA lender.

The files are stored, and then the system is taken apart in steps.  What a step gives back to
the slab and vmalloc allocators is what that part cost, whether or not our own counters know.
"""

import time
from collections.abc import Mapping
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size
from pagecommons.base.units import GIB, KIB, MIB
from pagecommons.systems.cleancache import Cleancache
from pagecommons.systems.puma import Puma
from pagecommons.systems.system import InvalidTrialError
from pagecommons.workloads import readings
from pagecommons.workloads.readings import Readings
from pagecommons.workloads.workload import Outcome, Stage, Workload, in_cgroup

_FOLDER = "/data/footprint"
_CGROUP = "/sys/fs/cgroup/footprint"
_PEERS = f"{Puma.COUNTERS}/../peers"
_POOL_PAGES = "/sys/module/puma/parameters/pool_pages"
_PAGE = 4 * KIB
# mke2fs makes an inode for each 16 KiB, and mkfs.xfs refuses a disk of under 300 MB.
_MIN_DISK_PER_FILE = 16 * KIB
_MIN_DISK = 64 * MIB
_ALLOCATORS = ("Slab", "VmallocUsed")
_MIN_STORED = 0.95

# Bounds on the wait for a guest that hangs, far below the speed of any that works.
_GRACE_S = 300
_SLOWEST_PAGES_PER_S = 100

_DRAIN = f"until read used <{Puma.COUNTERS}/pool_pages_used; [ $used = 0 ]; do sleep 0.01; done"
# Half a put pool at a time: reclaim does not wait for a full one, it evicts without storing.
_EVICT = f"""read pool <{_POOL_PAGES}
while echo $((pool * {_PAGE // 2})) 2>/dev/null >{_CGROUP}/memory.reclaim; do {_DRAIN}; done
{_DRAIN}"""
# Frees the slab objects that nothing pins, but no ticket; then the slabs that are left empty.
# Shadow entries go in several rounds, since each lowers the budget for the rest.
_SHRINK = """for round in 1 2 3 4; do echo 2 >/proc/sys/vm/drop_caches; sleep 0.1; done
for cache in /sys/kernel/slab/*/shrink; do echo 1 >$cache; done
echo 1 >/proc/sys/vm/stat_refresh"""


class Footprint(Workload):
    """An operation is a page stored.  The files are sparse: a hole costs what any page does."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "borrower_mib_per_gib": Metric("MiB/GiB", "lower"),
        "tables_mib_per_gib": Metric("MiB/GiB", "lower"),
        "reported_mib_per_gib": Metric("MiB/GiB", "lower"),
        "ledger_mib_per_gib": Metric("MiB/GiB", "lower"),
        "lender_mib_per_gib": Metric("MiB/GiB", "lower"),
        "put_pool_mib": Metric("MiB", "lower"),
        "stored_mib": Metric("MiB", "higher"),
        "ops_per_s": Metric("ops/s", "higher", timed=True),
    }
    NEEDS_SYSTEMS: ClassVar[tuple[str, ...]] = ("puma",)
    UNDISTURBED: ClassVar[bool] = True

    file_size: Annotated[Size, Field(ge=1, le=1024 * GIB)]
    files: Annotated[int, Field(ge=1, le=10**7)] = 1

    @property
    def data_size(self) -> int:
        return 0

    @property
    def scratch_size(self) -> int:
        return _MIN_DISK + self.files * _MIN_DISK_PER_FILE

    @property
    def starts_cold(self) -> bool:
        return False

    def warm(self, stage: Stage) -> None:
        """Create the files, and load the programs, so that the cgroup has no page of theirs."""
        steps = [
            f"mkdir {_FOLDER} {_CGROUP}",
            f"cd {_FOLDER}",
            f"seq {self.files} | xargs truncate -s {self.file_size}",
            "cat /dev/null; head /dev/null; sync",
        ]
        stage.script("warm", steps, self._timeout)

    def run(self, stage: Stage) -> str:
        (lender,) = stage.peers
        began = time.monotonic()
        read_all = in_cgroup(_CGROUP, "xargs cat")
        store = [f"cd {_FOLDER}", f"seq {self.files} | {read_all} >/dev/null", _EVICT]
        stage.script("store", store, self._timeout)
        output = f"[store]\nmicroseconds {round(1e6 * (time.monotonic() - began))}\n"

        # The pages can be had back, or they would not be worth their cost.
        read_back = [in_cgroup(_CGROUP, f"head -c {_PAGE} {_FOLDER}/1 >/dev/null"), _EVICT]
        output += self._weigh(stage, "stored", *read_back)
        output += self._weigh(lender, "lending")
        output += self._weigh(stage, "purged", f"echo 0 >{Cleancache.COUNTERS}/enabled")
        output += self._weigh(stage, "closed", f"echo >{_PEERS}/{lender.guest.name}/address")
        return output + self._weigh(lender, "released")

    def parse(self, output: str) -> Outcome:
        found = Readings(output)
        pages = self._stored(found)
        tables = found.rise("purged", "stored", *_ALLOCATORS)
        ledger = found.rise("closed", "purged", *_ALLOCATORS)
        costs = {
            "borrower": tables + ledger,
            "tables": tables,
            "reported": found.at("stored", "metadata_bytes"),
            "ledger": ledger,
            "lender": found.rise("released", "lending", *_ALLOCATORS),
        }
        gibibytes = pages * _PAGE / GIB
        metrics = {f"{name}_mib_per_gib": cost / MIB / gibibytes for name, cost in costs.items()}
        metrics["put_pool_mib"] = found.at("stored", "pool_pages") * _PAGE / MIB
        metrics["stored_mib"] = pages * _PAGE / MIB
        metrics["ops_per_s"] = 1e6 * pages / max(found.at("store", "microseconds"), 1)
        return Outcome(pages, metrics)

    @property
    def _pages(self) -> int:
        return self.files * -(-self.file_size // _PAGE)

    @property
    def _timeout(self) -> float:
        return _GRACE_S + self._pages / _SLOWEST_PAGES_PER_S

    def _weigh(self, stage: Stage, moment: str, *first: str) -> str:
        files = (
            *("/proc/meminfo", _POOL_PAGES, f"{Puma.COUNTERS}/lent_pages"),
            *(f"{Cleancache.COUNTERS}/{name}" for name in ("tickets", "metadata_bytes")),
        )
        steps = [*first, _SHRINK, readings.command(moment, *files)]
        return stage.script(moment, steps, self._timeout)

    def _stored(self, found: Readings) -> int:
        """Return the pages that the borrower has tickets for and the lender holds."""
        pages = min(found.at("stored", "tickets"), found.at("lending", "lent_pages"))
        if pages < _MIN_STORED * self._pages:
            raise InvalidTrialError(
                f"only {pages:,} of {self._pages:,} pages were stored. Each guest needs room "
                "for all the files, and their tables must fit in max_metadata_percent."
            )
        if found.at("purged", "tickets") or found.at("released", "lent_pages"):
            raise InvalidTrialError("tickets or lent pages outlasted the step that frees them")
        return pages
