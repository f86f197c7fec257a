"""A built kernel as bytes, so that another machine boots the very same one."""

import io
import json
import zipfile
from dataclasses import fields
from pathlib import Path

from pagecommons.base import cache
from pagecommons.kernel.build import Kernel

_FACTS = "kernel.json"


def pack(kernel: Kernel) -> bytes:
    """Return what booting a kernel and decoding its stacks take."""
    values = {field.name: getattr(kernel, field.name) for field in fields(kernel)}
    facts = {name: value for name, value in values.items() if isinstance(value, str)}
    data = io.BytesIO()
    with zipfile.ZipFile(
        data, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
    ) as archive:
        archive.writestr(_FACTS, json.dumps(facts))
        archive.write(kernel.bzimage, "bzImage")
        archive.write(kernel.vmlinux, "vmlinux")
        for path in sorted(kernel.modules.rglob("*")):
            archive.write(path, "modules" / path.relative_to(kernel.modules))
    return data.getvalue()


def unpack(parcel: Path) -> Kernel:
    """Return the kernel in a file that `pack` filled, having put it into the cache."""
    with zipfile.ZipFile(parcel) as archive:
        facts = json.loads(archive.read(_FACTS))
        # By content: two machines may compile the same sources to different bytes.
        sums = (f"{each.filename} {each.CRC}" for each in archive.infolist())
        entry = cache.entry("kernel-parcels", cache.key(*sums), archive.extractall)
    facts |= {name.lower(): entry / name for name in ("bzImage", "vmlinux", "modules")}
    return Kernel(**facts, source=entry / "source")
