"""Finds an experiment file, checks all of it, and resolves it for one scale."""

import os
from collections.abc import Mapping
from pathlib import Path

from pagecommons.base import textfile, tomlfile
from pagecommons.base.errors import InputError, choose
from pagecommons.experiments import watch
from pagecommons.experiments.experiment import Experiment, Setup
from pagecommons.experiments.resolver import Resolver
from pagecommons.experiments.schema import FORMAT, SCALES, Case, File, Table, Target, Variant
from pagecommons.experiments.tables import MAX_NAME_BYTES, KeyPath, Merged, Mistake, pick, validate

MAX_SETUPS = 1000

_BUILT_IN = Path(__file__).parent


def built_in() -> dict[str, Path]:
    """Return the experiments that come with the package, by name."""
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.toml"))}


def find(name: str) -> Path:
    """Return the file of a built-in experiment, or the user's own."""
    known = built_in()
    if name in known:
        return known[name]
    if os.sep in name or name.lower().endswith(".toml") or os.path.lexists(name):
        return Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises on an unknown user)
    return known[choose("experiment", name, known)]


def load(path: Path, scale: str, given: Mapping[str, Table] | None = None) -> Experiment:
    """Read an experiment.  A mistake at any scale is reported, not only at this one.

    `given` has keys from the command line for the workloads of a kind, which override the file's.
    """
    choose("scale", scale, SCALES)
    return parse(path, textfile.read(path), scale, given)


def parse(
    path: Path, text: str, scale: str, given: Mapping[str, Table] | None = None
) -> Experiment:
    """Resolve an experiment from its text, as `load` does, without opening `path`.

    `path` gives the experiment's name, and the folder of the files that it names.
    """
    choose("scale", scale, SCALES)
    try:
        file = _file(tomlfile.parse(path, text))
        cases, variants = _branches(file)
        baseline = file.baseline or next(iter(variants))
        resolver = Resolver(file, path.parent, cases, variants, baseline, given or {})
        by_scale = {each: resolver.setups(each) for each in dict.fromkeys((scale, *SCALES))}
        _check_metrics(by_scale[scale])
        _check_targets(file, by_scale[scale])
    except Mistake as mistake:
        raise InputError(f"{path}: {mistake}") from None
    scaled = file.scales.get(scale)
    return Experiment(
        name=path.stem,
        path=path.absolute(),
        text=text,
        description=file.description,
        paper=file.paper,
        scale=scale,
        topology=file.topology,
        baseline=baseline,
        repeats=(scaled and scaled.repeats) or file.repeats,
        seed=file.seed,
        setups=by_scale[scale],
        targets=file.targets,
        valid_if=file.valid_if,
        case_repeats={name: n for name, case in cases.items() if (n := _repeats(case, scale))},
    )


def _repeats(case: Case, scale: str) -> int | None:
    scaled = case.scales.get(scale)
    return (scaled and scaled.repeats) or case.repeats


def _file(table: Table) -> File:
    # First, since a later format's keys would pass for mistakes.
    if isinstance(version := table.get("format"), int) and version != FORMAT:
        raise Mistake(("format",), f"this version reads format {FORMAT}, not {version!r}")
    return validate(File, Merged((), table))


def _check_name(key: KeyPath, name: str) -> None:
    """Refuse what could not be a folder's name, or be chosen on the command line."""
    if not name or name != name.strip() or not name.isprintable() or "," in name:
        raise Mistake(key, "a name must be printable, with no comma and no space at its ends")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise Mistake(key, f"a name has at most {MAX_NAME_BYTES} bytes")


def _branches(file: File) -> tuple[dict[str, Case], dict[str, Variant]]:
    """Return the cases and the variants."""
    cases, variants = file.cases or {"default": Case()}, file.variants or {"off": Variant()}
    if len(cases) * len(variants) > MAX_SETUPS:
        raise Mistake(("cases",), f"cases times variants exceeds the limit of {MAX_SETUPS}")
    for scale in file.scales:
        pick(("scales", scale), "scale", scale, SCALES)
    for section, branches in (("cases", cases), ("variants", variants)):
        for name, branch in branches.items():
            _check_name((section, name), name)
            for scale in branch.scales:
                pick((section, name, "scales", scale), "scale", scale, SCALES)
    for name, case in cases.items():
        for index, variant in enumerate(case.variants or ()):
            pick(("cases", name, "variants", index), "variant", variant, variants)
    for name, each in variants.items():
        for listed in each.cases:
            pick(("variants", name, "cases", listed), "case", listed, cases)
    if file.baseline is not None:
        pick(("baseline",), "variant", file.baseline, variants)
    return cases, variants


def _check_metrics(setups: list[Setup]) -> None:
    """Refuse two meanings for one name, since a run records only one."""
    watched = {name for s in setups for guest in s.guests.values() for name in guest.watch}
    known = {name: watch.METRICS[name] for name in watched}
    for load in (load for setup in setups for load in setup.workloads):
        for name, metric in load.metrics().items():
            if (first := known.setdefault(name, metric)) != metric:
                problem = f"{name} is in {first.unit} elsewhere, and {first.better} is better"
                raise Mistake(
                    ("workloads", load.name), f"{problem}: declare it alike, or rename it"
                )


def _check_targets(file: File, setups: list[Setup]) -> None:
    for section, targets in (("targets", file.targets), ("valid_if", file.valid_if)):
        for index, target in enumerate(targets):
            _check_target((section, index), target, setups)


def _check_target(where: KeyPath, target: Target, setups: list[Setup]) -> None:
    def of_case(key: str, name: str | None, default: list[Setup]) -> list[Setup]:
        if name is None:
            return default
        pick((*where, key), "case", name, {setup.case for setup in setups})
        return [setup for setup in setups if setup.case == name]

    def check_metric(key: str, name: str, among: list[Setup]) -> None:
        guests = [(s, vm) for s in among for vm in s.measured if target.vm in (None, vm)]
        pick((*where, key), "metric", name, {each for s, vm in guests for each in s.metrics(vm)})

    covered = of_case("case", target.case, setups)
    compared = of_case("relative_to_case", target.relative_to_case, covered)
    for name in target.variants:
        key = "best_of" if target.best_of else "variant"
        pick((*where, key), "variant", name, {setup.variant for setup in covered})
        if target.relative_to is None:
            pick(
                (*where, "relative_to_case"), "variant there:", name, {s.variant for s in compared}
            )
    if target.relative_to is not None:
        pick((*where, "relative_to"), "variant", target.relative_to, {s.variant for s in compared})
    if target.vm is not None:
        measured = {vm for setup in covered for vm in setup.measured}
        pick((*where, "vm"), "measured guest", target.vm, measured)
    check_metric("metric", target.metric, covered)
    if target.relative_to_metric is not None:
        check_metric("relative_to_metric", target.relative_to_metric, compared)
