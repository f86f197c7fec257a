"""The packaged kernel's options: a distribution's, with ours on top."""

import gzip
import lzma
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pagecommons.base import textfile
from pagecommons.base.errors import InputError
from pagecommons.base.units import format_size
from pagecommons.kernel import kconfig, series

DEBIAN_CLOUD = Path("/usr/src/linux-config-6.12/config.amd64_none_cloud-amd64.xz")

_FRAGMENTS = ("pagecommons", "package")
# Options that begin so go back to Kconfig's defaults.
_NOT_INHERITED = (
    # It would slow the build, and BTF needs it.
    "DEBUG_INFO",
    # They name files that only the distribution's builders have.  Kbuild makes a key instead,
    # and signs every module with it.
    *("MODULE_SIG_KEY", "MODULE_SIG_ALL", "SYSTEM_TRUSTED_KEYS", "SYSTEM_REVOCATION_KEYS"),
    # It is the release of the distribution's own kernel.
    "BUILD_SALT",
)


@dataclass(frozen=True)
class Options:
    """Kconfig may drop any of `inherited`, which may be another version's, but none of `ours`."""

    inherited: dict[str, kconfig.Option]
    ours: dict[str, kconfig.Option]

    def render(self) -> str:
        """Return them as a .config."""
        return kconfig.render(self.inherited | self.ours)


def load(base: Path | None = None, fragments: Sequence[Path] = ()) -> Options:
    """Return the options of `base`, or of Debian's cloud kernel, under ours and `fragments`."""
    if base is None and not DEBIAN_CLOUD.exists():
        raise InputError(
            f"{DEBIAN_CLOUD} is missing: install Debian's linux-config-6.12, or give --base FILE"
        )
    path = base or DEBIAN_CLOUD
    found = kconfig.parse(_read(path), str(path))
    if "X86_64" not in found or found["X86_64"].value != "y":
        raise InputError(
            f"{path} is not the whole configuration of an x86-64 kernel: it lacks CONFIG_X86_64=y. "
            "A fragment goes after --config."
        )
    own = (series.folder() / "configs" / f"{name}.config" for name in _FRAGMENTS)
    return Options(
        {name: option for name, option in found.items() if not name.startswith(_NOT_INHERITED)},
        kconfig.load([*own, *fragments]),
    )


def _read(path: Path) -> str:
    if path.suffix not in (".xz", ".gz"):
        return textfile.read(path)
    try:
        with lzma.open(path) if path.suffix == ".xz" else gzip.open(path) as stream:
            data = stream.read(textfile.SIZE_LIMIT + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
    if len(data) > textfile.SIZE_LIMIT:
        raise InputError(f"{path}: larger than the limit of {format_size(textfile.SIZE_LIMIT)}")
    return data.decode(errors="replace")
