"""A workspace for checks: one configuration's objects, and what the tools said about each."""

import json
import os
import posixpath
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from pagecommons.base import process, textfile
from pagecommons.kernel import diagnostics, kbuild, kconfig, modules
from pagecommons.kernel.git import Tree

# Kbuild compiles any object that is asked for by name, even one that the configuration leaves out.
# This gives such an object, and no other, a flag that the compiler rejects by name.
_GUARD = (
    "CFLAGS_KERNEL=$(if $(and $(filter %.c %.S,$<),$(filter $@,$(filter-out $(real-obj-y) "
    "$(real-obj-m) $(lib-y),$(filter %.o,$(MAKECMDGOALS))))),--unconfigured=$@)"
)
_UNCONFIGURED = re.compile(r"--unconfigured=(\S+\.o)")
# Folders that are built from outside the kernel's tree, and named as if they were in it.
_EXTERNAL = ("module", "canary")


class UnconfiguredError(kbuild.BuildError):
    """The configuration leaves out a file that was asked for."""

    def __init__(self, source: str) -> None:
        super().__init__(f"the configuration does not build {source}")
        self.source = source


class Checkspace(kbuild.Workspace):
    """Objects of their own, over the source folder that all of those in `top` share.

    `flags` go to each make that compiles.  `tools` names the versions of what they bring in.
    With `bare`, an option that comes into view stays off, and does not take its default.
    """

    def __init__(
        self,
        top: Path,
        name: str,
        *,
        bare: bool = False,
        flags: Sequence[str] = (),
        tools: str = "",
    ) -> None:
        super().__init__(top / name)
        self.source = top / "source"
        self._index = top / "index"
        self._bare = bare
        self._flags = flags
        self._tools = " ".join([*flags, tools])
        self._ledger = self._folder / "said.json"
        self._folder.mkdir(exist_ok=True)
        self.log.write_text("")

    def start_from(self, other: "Checkspace") -> None:
        """If there are no objects yet, take another's: make then redoes only those that differ."""
        if self.objects.exists():
            return
        partial = self.objects.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        shutil.copytree(other.objects, partial, symlinks=True)
        textfile.replace(self._ledger, json.dumps(other._records()))
        partial.rename(self.objects)

    def configure(self, tree: Tree, options: Mapping[str, kconfig.Option]) -> None:
        """Check out a tree, and add options to its tinyconfig."""
        self._configure(self.check_out(tree), options)

    def _complete(self, config: Path) -> None:
        if self._bare:
            wanted = shutil.copy(config, self._folder / "wanted.config")
            self.make(f"KCONFIG_ALLCONFIG={wanted}", "allnoconfig")
        else:
            super()._complete(config)

    def place(self, folder: str, files: Mapping[str, bytes]) -> list[str]:
        """Write the files of an external folder, and return the names of those to compile."""
        modules.mirror(files, self._folder / folder)
        return [f"{folder}/{name}" for name in files if name.endswith(".c")]

    def compile_files(self, sources: Sequence[str]) -> dict[str, str]:
        """Compile files of the kernel, or of one external folder; return what was said of each."""
        if not sources:
            return {}
        targets = [_object(source) for source in sources]
        if (folder := targets[0].partition("/")[0]) in _EXTERNAL:
            targets = [f"M={self._folder / folder}", *(t.partition("/")[2] for t in targets)]
        return self._run([_GUARD, *targets], sources)

    def link(self, sources: Sequence[str]) -> dict[str, str]:
        """Build vmlinux; return what was said of those of these files that are in it."""
        # Without the guard: the link itself asks by name for an object that is in no list.
        said = self._run(["vmlinux"], sources)
        members = process.run(["ar", "t", "vmlinux.a"], cwd=self.objects).stdout.split()
        linked = set(map(posixpath.normpath, members))
        return {source: text for source, text in said.items() if _object(source) in linked}

    def included(self, sources: Iterable[str]) -> set[str]:
        """Return the files that the compiler read for these, which it has compiled."""
        found: set[str] = set()
        for source in sources:
            path = self._path(_object(source))
            record = self._shorten(path.with_name(f".{path.name}.cmd").read_text())
            found.update(map(posixpath.normpath, record.partition("\ndeps_")[2].split()))
        return found

    def attempt(self, *arguments: str) -> tuple[str, bool]:
        """Run make, and name the files in its output by their paths in the kernel."""
        output, succeeded = super().attempt(*arguments)
        return self._shorten(output), succeeded

    def _run(self, arguments: Sequence[str], sources: Sequence[str]) -> dict[str, str]:
        # Make is silent about an object that is up to date, so what was said of it is kept.
        records = self._records()
        objects = {source: _object(source) for source in sources}
        for name in objects.values():
            if name not in records or records[name][0] != self._version(name):
                self._path(name).unlink(missing_ok=True)
        jobs = f"-j{len(os.sched_getaffinity(0))}"
        output, succeeded = self.attempt(jobs, "--output-sync", *self._flags, *arguments)
        for name, text in diagnostics.by_object(output).items():
            # A compile that fails may leave the old object, which the new words do not describe.
            if records.pop(name, [""])[0] != (version := self._version(name)):
                records[name] = [version, text]
        textfile.replace(self._ledger, json.dumps(records))
        if not succeeded:
            left_out = set(_UNCONFIGURED.findall(output))
            culprits = (
                UnconfiguredError(source) for source in sources if objects[source] in left_out
            )
            raise next(culprits, self.failure(output))
        return {source: records[name][1] for source, name in objects.items() if name in records}

    def _records(self) -> dict[str, list[str]]:
        return json.loads(self._ledger.read_text()) if self._ledger.exists() else {}

    def _version(self, name: str) -> str:
        path = self._path(name)
        return f"{path.stat().st_mtime_ns if path.exists() else None} {self._tools}"

    def _path(self, name: str) -> Path:
        return (self._folder if name.partition("/")[0] in _EXTERNAL else self.objects) / name

    def _shorten(self, text: str) -> str:
        for folder in _EXTERNAL:
            text = text.replace(f"{self._folder / folder}/", f"{folder}/")
        return text.replace(f"{self.source}/", "")


def _object(source: str) -> str:
    return f"{posixpath.splitext(source)[0]}.o"
