"""What a guest's folder says about it, so that another command can take it over."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pagecommons.kernel import Build
from pagecommons.machine.disk import DiskSpec, Volume
from pagecommons.machine.layout import ImageFile
from pagecommons.machine.spec import GuestSpec
from pagecommons.machine.stack import Symbols

FILE = "guest.json"


@dataclass(frozen=True)
class Record:
    """The facts that were fixed when a guest was started, and its modules as last reloaded."""

    spec: GuestSpec
    address: str
    accelerator: str
    kernel: str
    symbols: Symbols
    console: Path
    build: Build | None = None
    peers: tuple[str, ...] = ()
    """The other guests, in the order of the links to them."""
    host_port: int | None = None
    """Of an inner guest: the port of its host that leads to its sshd."""
    images: tuple[ImageFile, ...] = ()
    """Of an inner guest: its disk's files in the host."""

    def save(self, folder: Path) -> None:
        draft = folder / f"{FILE}.partial"
        draft.write_text(json.dumps(asdict(self), default=str, indent=1))
        draft.replace(folder / FILE)

    @classmethod
    def load(cls, folder: Path) -> "Record":
        fields = json.loads((folder / FILE).read_text())
        disk = fields["spec"]["disk"]
        disk["image"] = disk["image"] and Path(disk["image"])
        disk["volumes"] = tuple(
            Volume(volume["size"], volume["image"] and Path(volume["image"]))
            for volume in disk.get("volumes", ())
        )
        fields["spec"] = GuestSpec(**fields["spec"] | {"disk": DiskSpec(**disk)})
        fields["symbols"] = Symbols(**{key: Path(path) for key, path in fields["symbols"].items()})
        fields["console"] = Path(fields["console"])
        fields["peers"] = tuple(fields.get("peers", ()))
        fields["images"] = tuple(ImageFile(**image) for image in fields.get("images", ()))
        if fields.get("build"):
            fields["build"] = _build(fields["build"])
        return cls(**fields)


def _build(fields: dict[str, Any]) -> Build:
    fields["source"] = fields["source"] and Path(fields["source"])
    fields["configs"] = tuple(map(Path, fields["configs"]))
    fields["module_copy"] = Path(fields["module_copy"])
    return Build(**fields)
