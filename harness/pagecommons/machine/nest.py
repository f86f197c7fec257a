"""An inner guest as its host sees it: a QEMU process, and image files."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pagecommons.machine import monitor, qemu
from pagecommons.machine.disk import Disk, DiskCounters, DiskError, total
from pagecommons.machine.layout import ImageFile
from pagecommons.machine.record import Record
from pagecommons.machine.spec import check_host_cache

if TYPE_CHECKING:
    from pagecommons.machine.guest import Guest

_MODE_FILE = "host-cache"
# Reopening a file waits for its requests, and for its dirty pages to reach the disk.
_TIMEOUT_S = 600


class Nest:
    """The inner guest whose folder is `folder`.  Any process can make one."""

    def __init__(self, folder: Path, record: Record, host: Guest) -> None:
        self.host = host
        self._folder = folder
        self._record = record

    @property
    def pid(self) -> int:
        """Its QEMU's, in the host."""
        return int((self._folder / qemu.PID_FILE).read_text())

    @property
    def host_cache(self) -> str:
        """Which of its images the host caches now: "on", "base" or "off"."""
        changed = self._folder / _MODE_FILE
        return changed.read_text() if changed.exists() else self._record.spec.host_cache

    @property
    def images(self) -> tuple[ImageFile, ...]:
        """The files of /data, the top layer first; then those of any further volumes."""
        mode = self.host_cache
        return tuple(image.under(mode) for image in self._record.images)

    def set_host_cache(self, mode: str) -> None:
        """Reopen the images while the guest runs.  The host drops those that turn direct."""
        check_host_cache(mode, self._record.spec.shared_base)
        changed = [new for old in self.images if (new := old.under(mode)) != old]
        if changed:
            self._execute("blockdev-reopen", {"options": list(map(qemu.file_node, changed))})
        (self._folder / _MODE_FILE).write_text(mode)
        if paths := [shlex.quote(image.path) for image in changed if image.direct]:
            drops = (f"sync {path} && dd if={path} iflag=nocache count=0" for path in paths)
            self.host.run(" && ".join(drops), timeout=_TIMEOUT_S)

    def requests(self, volume: int | None = None) -> DiskCounters:
        """Return what the guest has asked of its QEMU: for one volume, or for all of its disk."""
        each = self.requests_by_volume()
        return total(each) if volume is None else each[volume]

    def requests_by_volume(self) -> list[DiskCounters]:
        """As `requests`, for /data and then each further volume."""
        stats = {each.get("node-name"): each["stats"] for each in self._execute("query-blockstats")}
        keys = ("rd_operations", "rd_bytes", "wr_operations", "wr_bytes")
        return [
            DiskCounters(*(stats[qemu.disk_node(number)][key] for key in keys))
            for number in range(1 + len(self._record.spec.disk.volumes))
        ]

    def await_exit(self) -> None:
        """Wait until its QEMU, which has been told to end, has closed its files."""
        if self.host.running:
            gone = f"! grep -qsE '^(Threads:.([2-9]|1[0-9])|State:.[^Z])' /proc/{self.pid}/status"
            self.host.run(f"until {gone}; do sleep 0.05; done")

    def _execute(self, command: str, arguments: dict[str, object] | None = None) -> Any:
        return monitor.execute(self._folder, command, arguments, _TIMEOUT_S)


class InnerDisk(Disk):
    """An inner guest's part of the host's disk, beneath the host's cache."""

    def __init__(self, host_folder: Path, images: Sequence[ImageFile]) -> None:
        super().__init__(host_folder.absolute())
        self._images = images

    def counters(self, volume: int | None = None) -> DiskCounters:
        """The server cannot tell who reads a shared base, so each guest has an equal share."""
        shares = []
        for image in self._images:
            if volume in (None, image.volume):
                whole = astuple(super().counters(image.host_volume))
                shares.append(DiskCounters(*(count // image.sharers for count in whole)))
        return total(shares)

    def save(self, dst: Path) -> None:
        raise DiskError("an inner guest's disk is files in its host: pull those from there")
