"""Holds the series and the project's C files to the kernel's style."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pagecommons.base import process, project, ui
from pagecommons.base.errors import PagecommonsError
from pagecommons.kernel import edit, series
from pagecommons.kernel import source as sources

_SCRIPTS = ("checkpatch.pl", "spelling.txt", "const_structs.checkpatch")
# The series is not sent upstream from here, so it has no sign-offs and need not touch MAINTAINERS.
_OPTIONS = ("--no-tree", "--no-signoff", "--ignore=FILE_PATH_CHANGES", "--show-types", "--quiet")


def check(path: Path | None = None) -> str:
    """Raise unless the series applies and checkpatch is silent; return what was checked."""
    patches = series.load()
    listed = {patch.name for patch in patches}
    if stray := sorted(p.name for p in series.folder().glob("*.patch") if p.name not in listed):
        raise PagecommonsError(f"kernel-patches/series does not list {', '.join(stray)}")
    if (tree := edit.current()) and tree.unexported():
        ui.warn(f"checking the exported series, which lacks the latest work in {tree.folder}")
    source = sources.find(sources.origin_of(path))
    series.patched(source, patches)
    files = _c_files()
    with tempfile.TemporaryDirectory() as tmp, ui.step("Running checkpatch"):
        for name in _SCRIPTS:
            script = source.tree.read(f"scripts/{name}") or ""
            Path(tmp, name).write_text(script, errors="surrogateescape")
        for patch in patches:
            Path(tmp, patch.name).write_bytes(patch.data)
        jobs = [(Path(tmp), "--patch", patch.name) for patch in patches]
        jobs += [(project.root(), "--file", str(file)) for file in files]
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            reports = list(pool.map(lambda job: _run(Path(tmp, _SCRIPTS[0]), *job), jobs))
    if any(reports):
        raise PagecommonsError("\n\n".join(["checkpatch objects:", *filter(None, reports)]))
    return f"{len(patches)} patches apply to Linux {source.version}; " + (
        f"they and {len(files)} C files pass checkpatch"
    )


def _c_files() -> list[Path]:
    root = project.root()
    found = (path for top in ("module", "vm-images") for path in (root / top).rglob("*.[ch]"))
    sources_ = (p for p in found if p.is_file() and not p.name.endswith(".mod.c"))
    return sorted(path.relative_to(root) for path in sources_)


def _run(script: Path, cwd: Path, mode: str, name: str) -> str:
    # The kernel must not return ENOSYS lightly, but a program may well test for it.
    options = (*_OPTIONS, "--ignore=ENOSYS") if name.startswith("vm-images/") else _OPTIONS
    result = process.run(["perl", script, *options, mode, "--", name], cwd=cwd, check=False)
    return f"{name}:\n{result.stdout}{result.stderr}".rstrip() if result.returncode else ""
