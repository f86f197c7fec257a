"""Runs Kbuild in a lasting pair of folders, so that each build redoes only what changed."""

import os
import re
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from pagecommons.base import cache, process, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import kconfig
from pagecommons.kernel.git import Git, Tree

GDB_SCRIPT = "vmlinux-gdb.py"

# Kbuild passes paths to make and to the shell unquoted.  ./invoke has the same list.
_AWKWARD = re.compile(r"[^A-Za-z0-9_./+@-]")
_DIAGNOSTIC = re.compile(r"\berror\b:|ERROR:|undefined reference|\*\*\* (?!\[)")
_COMPILED = re.compile(rb"^  (?:CC|AS) ", re.MULTILINE)
_QUOTED_LINES = 25
# The whole environment: a stray ARCH, CFLAGS or MAKEFLAGS must not change a cached kernel.
_ENVIRONMENT = {
    "LC_ALL": "C",
    "KBUILD_BUILD_HOST": "pagecommons",
    "KBUILD_BUILD_USER": "build",
    "KBUILD_BUILD_VERSION": "1",
    "KBUILD_BUILD_TIMESTAMP": "Thu Jan  1 00:00:00 UTC 1970",
    "LOCALVERSION": "",
}


class BuildError(PagecommonsError):
    """The kernel or a module does not compile."""


def check_cache_path() -> None:
    """Refuse a cache that Kbuild cannot work in."""
    if match := _AWKWARD.search(str(cache.directory())):
        raise InputError(
            f"Kbuild cannot work in {cache.directory()}, because of the {match[0]!r} in that path. "
            "Set PAGECOMMONS_CACHE to a plainer one."
        )


def toolchain() -> str:
    """Return the versions of the compiler and the linker."""
    versions = (process.run([tool, "--version"], env={"LC_ALL": "C"}) for tool in ("gcc", "ld"))
    return "\n".join(version.stdout.partition("\n")[0] for version in versions)


class Workspace:
    """A source folder and its objects.  The caller holds the lock of that name."""

    def __init__(self, folder: Path) -> None:
        self.name = folder.name
        self.source = folder / "source"
        self.objects = folder / "objects"
        self.module = folder / "module"
        self.log = folder / "build.log"
        self._folder = folder
        self._index = folder / "index"
        # Messages name the user's own files, so that an editor can jump to them.
        self.shown_as: dict[Path, Path] = {}

    def holds(self, kernel_hash: str) -> bool:
        """Return whether the objects are those of that kernel."""
        return self._stamp("built") == kernel_hash

    def build(
        self, title: str, tree: Tree, options: Mapping[str, kconfig.Option], kernel_hash: str
    ) -> None:
        """Bring the source, the configuration and the objects to one kernel."""
        self.log.write_text("")
        with ui.step(f"Preparing {title}"):
            self._configure(self.check_out(tree), options)
        self.compile(title, "bzImage", *self.if_modular("modules"))
        self._set_stamp("built", kernel_hash)

    def check_out(self, tree: Tree) -> Git:
        """Make the source folder hold a tree, touching only the files that differ."""
        self._set_stamp("built", "")
        self.source.mkdir(exist_ok=True)
        self.objects.mkdir(exist_ok=True)
        git = Git(tree.repository, self.source, self._index)
        git.drop_stale_lock()
        git("read-tree", "--reset", "-u", tree.id)
        return git

    def _configure(self, git: Git, options: Mapping[str, kconfig.Option]) -> None:
        inputs = git("ls-files", "--stage", "*Kconfig*", "*/configs/tiny*", "Makefile")
        stamp = cache.key(inputs, kconfig.render(options), toolchain())
        if self._stamp("configured") == stamp:
            return
        self._set_stamp("configured", "")
        config = self.objects / ".config"
        self.make("tinyconfig")
        tiny = kconfig.parse(config.read_text(), str(config))
        kept = {name: option for name, option in tiny.items() if name not in options}
        config.write_text(kconfig.render({**kept, **options}))
        self._complete(config)
        files = git("ls-files", "-z", "*Kconfig*").split("\0")
        kconfig.verify(options, config.read_text(), (self.source / f for f in files if f))
        self._set_stamp("configured", stamp)

    def _complete(self, config: Path) -> None:
        """Give a value to each option that a .config does not name."""
        self.make("olddefconfig")

    def enabled(self, name: str) -> bool:
        """Return whether the configuration has an option built in."""
        return f"CONFIG_{name}=y" in (self.objects / ".config").read_text().splitlines()

    def if_modular(self, target: str) -> list[str]:
        """Return a make target, unless the kernel has no support for modules."""
        return [target] if self.enabled("MODULES") else []

    def progress(self) -> Callable[[], str]:
        """Return a function that says how many files have been compiled since this call."""
        start = self.log.stat().st_size
        return lambda: f"{len(_COMPILED.findall(self.log.read_bytes()[start:]))} files"

    def compile(self, title: str, *arguments: str) -> None:
        """Run a long make, with progress, and pass on the compiler's warnings."""
        # Line tables turn a crash's addresses into lines, at little cost in time.
        # Following each local variable through the optimiser would cost a tenth more.
        full = self.enabled("DEBUG_INFO")
        flags = [f"KCFLAGS={'-fno-var-tracking-assignments' if full else '-g1'}"]
        with ui.step(f"Compiling {title}", self.progress()):
            output = self.make(f"-j{len(os.sched_getaffinity(0))}", *flags, *arguments)
        warnings = [line for line in output if "warning:" in line.lower()]
        for line in warnings[:_QUOTED_LINES]:
            ui.say(line)

    def make(self, *arguments: str) -> list[str]:
        """Run make, and return the lines that it added to the log."""
        output, succeeded = self.attempt(*arguments)
        if not succeeded:
            raise self.failure(output)
        return output.splitlines()

    def failure(self, output: str) -> BuildError:
        """Return the error for a make that failed with this output."""
        return BuildError(f"the build failed:\n{_cause(output)}\nThe full log is {self.log}")

    def attempt(self, *arguments: str) -> tuple[str, bool]:
        """Run make; return what it added to the log, and whether it succeeded."""
        start = self.log.stat().st_size
        passed = {name: os.environ[name] for name in ("HOME", "TMPDIR") if name in os.environ}
        path = f"{os.environ.get('PATH', os.defpath)}:{process.SYSTEM_PATH}"
        result = process.run(
            ["make", "--no-print-directory", f"O={self.objects}", "ARCH=x86", *arguments],
            cwd=self.source,
            env={**passed, **_ENVIRONMENT, "PATH": path},
            inherit=False,
            log=self.log,
            check=False,
        )
        output = self.log.read_bytes()[start:].decode(errors="replace")
        for ours, theirs in self.shown_as.items():
            output = output.replace(f"{ours}/", f"{theirs}/")
        return output, not result.returncode

    def install(self, entry: Path) -> None:
        """Copy the finished kernel, with the modules of its own tree, into a cache entry."""
        for name in (
            "arch/x86/boot/bzImage",
            "vmlinux",
            ".config",
            "include/config/kernel.release",
        ):
            shutil.copy(self.objects / name, entry)
        installed = entry / "modules/lib/modules" / release_of(entry)
        installed.mkdir(parents=True)
        if self.enabled("MODULES"):
            self.make("modules_install", f"INSTALL_MOD_PATH={entry / 'modules'}")
        # Links into the workspace would dangle in a guest.
        for link in ("build", "source"):
            (installed / link).unlink(missing_ok=True)
        if self.enabled("GDB_SCRIPTS"):
            self._install_gdb_scripts(entry)

    def _install_gdb_scripts(self, entry: Path) -> None:
        """Put the lx- commands beside vmlinux.  They hold constants of this very kernel."""
        self.make("scripts_gdb")
        shutil.copy(self.objects / GDB_SCRIPT, entry)
        shutil.copytree(
            self.objects / "scripts/gdb", entry / "scripts/gdb", ignore_dangling_symlinks=True
        )

    def _stamp(self, name: str) -> str:
        path = self._folder / name
        return path.read_text() if path.exists() else ""

    def _set_stamp(self, name: str, value: str) -> None:
        (self._folder / name).write_text(value)


def release_of(entry: Path) -> str:
    """Return what `uname -r` prints under an installed kernel."""
    return (entry / "kernel.release").read_text().strip()


def _cause(output: str) -> str:
    """Return the first error: a parallel make goes on long after it, so the tail may lack it."""
    lines = output.splitlines()
    for number, line in enumerate(lines):
        if _DIAGNOSTIC.search(line):
            rest = [text for text in lines[max(number - 1, 0) :] if not re.match("  [A-Z]+ ", text)]
            return process.tail("\n".join(rest[:_QUOTED_LINES]))
    return process.tail(output)
