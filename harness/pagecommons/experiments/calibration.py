"""Measures a disk model as a guest sees it, since every ratio against the disk rests on it."""

from dataclasses import dataclass
from pathlib import Path

from pagecommons.base.units import KIB, MIB
from pagecommons.experiments.testbed import Testbed
from pagecommons.machine import GuestSpec, disk
from pagecommons.machine.disk import DiskSpec
from pagecommons.workloads import fio
from pagecommons.workloads.workload import Stage

_FILE = "/data/calibration"
_FILE_SIZE = 32 * MIB
_RANDOM_READS = 200
_TIMEOUT_S = 120
# An emulated guest adds about a quarter of this to each request.
_OVERHEAD_MS = 1.0
_TOLERANCE = 1.25


@dataclass(frozen=True)
class Calibration:
    """A disk's figures, from reads that bypass the guest's cache."""

    model: str
    direct: bool
    file_system: str  # the host's, under the image
    random_read_ms: float
    sequential_mib_per_s: float

    def warnings(self) -> list[str]:
        """Return what a reader of the results must know about this disk."""
        timing = disk.TIMINGS[self.model]
        modelled_ms = (timing.request_ns + timing.seek_ns) / 1e6
        found = []
        if self.file_system in disk.MEMORY_FILE_SYSTEMS:
            found.append(
                f"the {self.model} disk's image is on {self.file_system}, in the host's memory; "
                "set PAGECOMMONS_CACHE to a folder on a disk"
            )
        if modelled_ms and self.random_read_ms > modelled_ms * _TOLERANCE + _OVERHEAD_MS:
            found.append(
                f"a random read of the {self.model} disk took {self.random_read_ms:.1f} ms, "
                f"for {modelled_ms:g} ms in the model: the host is busy, and times are unreliable"
            )
        return found


def calibrate(model: str, direct: bool, testbed: Testbed, logs: Path) -> Calibration:
    """Boot a guest with such a disk, and time its reads."""
    spec = GuestSpec("guest", 256 * MIB, disk=DiskSpec(size=256 * MIB, direct=direct))
    options = (
        *(f"--filename={_FILE}", f"--size={_FILE_SIZE}", "--direct=1"),
        *fio.job("random", rw="randread", bs=4 * KIB, io_size=_RANDOM_READS * 4 * KIB),
        *fio.job("sequential", rw="read", bs=256 * KIB),
    )
    with testbed.start([spec], logs) as cluster:
        guest = cluster["guest"]
        stage = Stage(guest, 1, logs, "fio")
        fio.fill(stage, _FILE, _FILE_SIZE)
        guest.disk.set_model(model)
        random, sequential = fio.parse_reads(fio.execute(stage, "calibrate", options, _TIMEOUT_S))
        return Calibration(
            model=model,
            direct=direct,
            file_system=disk.file_system(guest.disk.image.parent),
            random_read_ms=random.latency_us / 1000,
            sequential_mib_per_s=sequential.bytes / MIB / sequential.seconds,
        )
