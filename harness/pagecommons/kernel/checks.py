"""Compiles the series in ways that `build` does not: patch by patch, strictly, and in parts."""

import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path

from pagecommons.base import cache, process, textfile, ui
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.kernel import changes, dependencies, diagnostics, kbuild, kconfig, modules, series
from pagecommons.kernel import source as sources
from pagecommons.kernel.changes import Change
from pagecommons.kernel.checkspace import Checkspace, UnconfiguredError
from pagecommons.kernel.kconfig import Option

_FRAGMENTS = ("base", "pagecommons", "check")
_REMEDY = "switch on what it needs in kernel-patches/configs/check.config"
_USERS_TRIED = 20
_SPARSE_HEADER = Path(__file__).with_name("sparse.h")
# After a header that it cannot parse, sparse may say nothing more, and still succeed.
_CANARY = {
    "Kbuild": b"obj-m += canary.o\n",
    "canary.c": b"""\
#include <linux/mm.h>
int canary(int __user *address);
int canary(int __user *address)
{
	int unread;
	unread = 0;
	return *address;
}
""",
}
_CANARY_FAULTS = {"W=1": 5, "sparse": 7}


class CheckError(PagecommonsError):
    """A check has found faults."""


def run(names: Sequence[str], path: Path | None = None) -> None:
    """Run the named checks, going on after one that fails."""
    checks = Checks(path)
    known = {"each": checks.each, "warnings": checks.warnings, "symbols": checks.symbols}
    failures = []
    for name in names:
        try:
            ui.say(known[name]())
        except PagecommonsError as error:
            failures.append(f"--{name} fails:\n{error}")
    _raise(failures)


class Checks:
    """The checks of the exported series.  Each returns what it checked, or raises all it found."""

    def __init__(self, path: Path | None = None) -> None:
        kbuild.check_cache_path()
        self._patches = series.load()
        self._source = sources.find(sources.origin_of(path))
        if series.carries(self._source.tree, self._patches):
            raise InputError(
                f"{path} carries the series, so its lines cannot be told from the rest"
            )
        patched = series.patched(self._source, self._patches)
        self._whole = changes.between(self._source.tree, patched)

    def each(self) -> str:
        """After each patch, compile the files that it touches."""
        base, count = self._source.tree, len(self._patches)
        faults: list[str] = []
        with self._top("each") as top:
            space = Checkspace(top, "all")
            (passed := top / "passed").mkdir(exist_ok=True)
            settings = (kconfig.render(self._options), kbuild.toolchain(), base.id)
            for number, (patch, before, after) in enumerate(changes.steps(base, self._patches), 1):
                memo = passed / cache.key(*settings, before.id, after.id)
                if memo.exists():
                    continue
                with (
                    _noting(faults, f"after {patch.name}") as found,
                    ui.step(f"Compiling patch {number} of {count}", space.progress()),
                ):
                    found += self._step(
                        space, changes.between(before, after), changes.between(base, after)
                    )
                if not found:
                    textfile.replace(memo, f"{patch.name}\n")
        _raise(faults)
        return f"the files that each of {count} patches touches compile after it"

    def _step(self, space: Checkspace, step: Change, so_far: Change) -> list[str]:
        if all(path.startswith("Documentation/") for path in step.lines):
            return []
        later = set(self._whole.symbols) - set(so_far.symbols)
        options = {name: option for name, option in self._options.items() if name not in later}
        options = _on(so_far.symbols, "--each") | options
        # A helper may come a patch before its first user.
        helpers = list(filter(self._symbols.only_selected, so_far.symbols))
        space.configure(changes.with_prompts(step.tree, helpers), options)
        return _complaints(_cover(space, step, so_far), so_far)

    def warnings(self) -> str:
        """Run sparse, and gcc and kernel-doc as W=1 has them, on our lines."""
        sparse = process.run(["sparse", "--version"]).stdout.strip()
        faults: list[str] = []
        with self._top("warnings") as top:
            header = shutil.copyfile(_SPARSE_HEADER, top / _SPARSE_HEADER.name)
            flags = ("W=1", "C=1", f"CF=-fmax-warnings=unlimited -include {header}")
            space = Checkspace(top, "all", flags=flags, tools=f"{sparse} {cache.key(header)}")
            with ui.step("Compiling with sparse and W=1", space.progress()):
                space.configure(self._whole.tree, self._options)
                said = _cover(space, self._whole, self._whole)
                _prove_tools(space, sparse)
                files = modules.sources()
                ours = _compile(space, space.place("module", files))
                unread = {f"module/{name}" for name in files if name.endswith(".h")}
                unread -= space.included(ours)
        faults += [f"nothing includes {header}" for header in sorted(unread)]
        said |= ours
        faults += [
            f"Kbuild did not run sparse on {source}"
            for source, text in said.items()
            if source.endswith(".c") and not diagnostics.checked(text)
        ]
        _raise(faults + _complaints(said, self._whole))
        return f"sparse {sparse} and W=1 find nothing on our lines in {len(said)} files"

    def symbols(self) -> str:
        """Link a tiny kernel for each of our symbols, and one with none."""
        whole = self._whole
        wanted: dict[str, list[str]] = {"none": []}
        wanted |= {
            name: self._symbols.needs(name)
            for name in whole.symbols
            if not self._symbols.only_selected(name)
        }
        faults: list[str] = []
        built: dict[str, Checkspace] = {}
        unset, unlinked = set(whole.symbols), whole.created.intersection(whole.sources)
        with self._top("symbols") as top:
            for name in sorted(wanted, key=lambda name: len(wanted[name])):
                space = Checkspace(top, name, bare=True)
                title = "none of our symbols" if name == "none" else f"CONFIG_{name} alone"
                with (
                    _noting(faults, f"with {title}") as found,
                    ui.step(f"Linking a kernel with {title}", space.progress()),
                ):
                    if built:
                        distance = {n: len({*wanted[n]} ^ {*wanted[name]}) for n in built}
                        space.start_from(built[min(distance, key=distance.__getitem__)])
                    options = self._none if name == "none" else _on([*wanted[name], name], title)
                    space.configure(whole.tree, options)
                    said = space.link(whole.sources)
                    built[name] = space
                    unset -= {symbol for symbol in unset if space.enabled(symbol)}
                    unlinked -= said.keys()
                    found += _complaints(said, whole)
            with _noting(faults, "with none of our symbols, in the full configuration") as found:
                found += self._hooks_alone(Checkspace(top, "hooks"))
        if not faults:
            faults += [f"none of these kernels has CONFIG_{name}" for name in sorted(unset)]
            faults += [
                f"none of these kernels has {source}: does its symbol lack a dependency?"
                for source in sorted(unlinked)
            ]
        _raise(faults)
        return f"the kernel links with each of {len(wanted) - 1} symbols alone, and with none"

    def _hooks_alone(self, space: Checkspace) -> list[str]:
        """Compile the files that call our code, most of which a tiny kernel lacks, without it."""
        whole = self._whole
        with ui.step("Compiling the hooks with none of our symbols", space.progress()):
            space.configure(whole.tree, self._options | self._none)
            said = _compile(space, [path for path in whole.sources if path not in whole.created])
        return _complaints(said, whole)

    @cached_property
    def _symbols(self) -> dependencies.Symbols:
        return dependencies.of_tree(self._whole.tree)

    @cached_property
    def _options(self) -> dict[str, Option]:
        """The full configuration: the perf kernel's, and all else that our code needs."""
        options = kconfig.load(
            series.folder() / "configs" / f"{name}.config" for name in _FRAGMENTS
        )
        on = {name for name, option in options.items() if option.value != "n"}
        for name in self._whole.symbols:
            if name not in on and not self._symbols.only_selected(name):
                options = _on([*self._symbols.needs(name), name], f"for CONFIG_{name}") | options
        return options

    @property
    def _none(self) -> dict[str, Option]:
        return dict.fromkeys(self._whole.symbols, Option("n", "--symbols"))

    @contextmanager
    def _top(self, check: str) -> Iterator[Path]:
        name = f"check-{check}-{cache.key(self._source.origin)}"
        with cache.lock(f"workspace-{name}"):
            yield cache.entry("kernel-workspaces", name, lambda folder: None)


def _on(names: Iterable[str], why: str) -> dict[str, Option]:
    return dict.fromkeys(names, Option("y", why))


def _compile(space: Checkspace, files: Sequence[str]) -> dict[str, str]:
    try:
        return space.compile_files(files)
    except UnconfiguredError as error:
        raise CheckError(f"{error}; {_REMEDY}") from None


def _cover(space: Checkspace, change: Change, so_far: Change) -> dict[str, str]:
    """Compile the touched files, and a user of each touched header."""
    said = _compile(space, change.sources)
    for header in change.headers:
        if header in space.included(said):
            continue
        users = islice(changes.users(change.tree, header, so_far.sources), _USERS_TRIED)
        for user in (user for user in users if user not in said):
            try:
                said |= space.compile_files([user])
            except UnconfiguredError:
                continue
            if header in space.included([user]):
                break
        else:
            raise CheckError(f"found no user of {header} that the configuration builds; {_REMEDY}")
    return said


def _prove_tools(space: Checkspace, sparse: str) -> None:
    (text,) = space.compile_files(space.place("canary", _CANARY)).values()
    reported = {place for found in diagnostics.parse(text) for place in found.places}
    for tool, line in _CANARY_FAULTS.items():
        if ("canary/canary.c", line) not in reported:
            raise CheckError(
                f"{tool} missed a fault that was planted for it, so its silence would prove "
                f"nothing.  With sparse {sparse}, the output was:\n{process.tail(text)}"
            )


def _complaints(said: Mapping[str, str], change: Change) -> list[str]:
    """Return what was said against our code, each thing once."""

    def wholly_ours(path: str) -> bool:
        return path.startswith("module/") or path in change.created

    found = {source: list(diagnostics.parse(text)) for source, text in said.items()}
    # A fault of ours may show inside one of Linux's inline functions, but not in Linux's files too.
    theirs = {each.text for source in found if not wholly_ours(source) for each in found[source]}
    ours = (
        each.text
        for source in found
        for each in found[source]
        if each.blinding
        or any(wholly_ours(path) or change.owns(path, line) for path, line in each.places)
        or (wholly_ours(source) and each.text not in theirs)
    )
    return list(dict.fromkeys(ours))


@contextmanager
def _noting(faults: list[str], where: str) -> Iterator[list[str]]:
    """Add to `faults` what the block raises or puts in the list, so that the check can go on."""
    found: list[str] = []
    try:
        yield found
    except PagecommonsError as error:
        found.append(str(error))
    if found:
        ui.warn(f"there are faults {where}")
        faults.append("\n".join([f"{where}:", *found]))


def _raise(faults: Sequence[str]) -> None:
    if faults:
        raise CheckError("\n\n".join(faults))
