"""Finds an experiment file, checks all of it, and resolves it for one scale."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pagecommons.base import textfile, tomlfile
from pagecommons.base.errors import InputError, choose
from pagecommons.experiments import expansion, watch
from pagecommons.experiments.experiment import Experiment, Setup
from pagecommons.experiments.resolver import Resolver
from pagecommons.experiments.schema import (
    FORMAT,
    SCALES,
    Branch,
    Case,
    File,
    Table,
    Target,
    Variant,
)
from pagecommons.experiments.tables import MAX_NAME_BYTES, KeyPath, Merged, Mistake, pick, validate

MAX_SETUPS = 1000
MAX_TRIALS = 100_000

_BUILT_IN = Path(__file__).parent


@dataclass(frozen=True)
class _Scope:
    """What a target may name in one case, or in all."""

    variants: set[str]
    metrics: dict[str | None, set[str]]  # by guest; None: of any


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
        for each in SCALES:
            _check_trials(file, cases, len(variants), each)
            expansion.check(file, resolver.stacks(each), path.parent)
        setups = resolver.setups(scale)
        for each in _other_scales(file, scale):
            resolver.setups(each)
        _check_metrics(setups)
        _check_targets(file, setups)
    except Mistake as mistake:
        raise InputError(f"{path}: {mistake}{tomlfile.Lines(path, text).of(mistake.key)}") from None
    return Experiment(
        name=path.stem,
        path=path.absolute(),
        text=text,
        description=file.description,
        paper=file.paper,
        scale=scale,
        topology=file.topology,
        baseline=baseline,
        repeats=_repeats(file, scale) or file.repeats,
        seed=file.seed,
        setups=setups,
        targets=file.targets,
        valid_if=file.valid_if,
        case_repeats={name: n for name, case in cases.items() if (n := _repeats(case, scale))},
    )


def _repeats(layer: File | Case, scale: str) -> int | None:
    scaled = layer.scales.get(scale)
    return (scaled and scaled.repeats) or layer.repeats


def _other_scales(file: File, scale: str) -> list[str]:
    """Return the scales that may resolve differently.  Those that nothing names are alike."""
    layers: list[File | Branch] = [file, *file.cases.values(), *file.variants.values()]
    named = {each for layer in layers for each in layer.scales}
    unnamed = next((each for each in (scale, *SCALES) if each not in named), None)
    return [each for each in SCALES if each != scale and each in (*named, unnamed)]


def _check_trials(file: File, cases: Mapping[str, Case], variants: int, scale: str) -> None:
    usual = _repeats(file, scale) or file.repeats
    trials = sum(
        (len(set(case.variants or ())) or variants) * (_repeats(case, scale) or usual)
        for case in cases.values()
    )
    if trials > MAX_TRIALS:
        problem = f"cases times variants times repeats is {trials:,} at scale {scale}"
        raise Mistake(("repeats",), f"{problem}, and the limit is {MAX_TRIALS:,}")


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
    @cache
    def scope(case: str | None) -> _Scope:
        among = [setup for setup in setups if case in (None, setup.case)]
        metrics: dict[str | None, set[str]] = {}
        for setup in among:
            for vm in setup.measured:
                names = setup.metrics(vm)
                for key in (None, vm):
                    metrics.setdefault(key, set()).update(names)
        return _Scope({setup.variant for setup in among}, metrics)

    cases = {setup.case for setup in setups}
    for section, targets in (("targets", file.targets), ("valid_if", file.valid_if)):
        for index, target in enumerate(targets):
            for key in ("case", "relative_to_case"):
                if (name := getattr(target, key)) is not None:
                    pick((section, index, key), "case", name, cases)
            compared = scope(target.relative_to_case or target.case)
            _check_target((section, index), target, scope(target.case), compared)


def _check_target(where: KeyPath, target: Target, covered: _Scope, compared: _Scope) -> None:
    for name in target.variants:
        key = "best_of" if target.best_of else "variant"
        pick((*where, key), "variant", name, covered.variants)
        if target.relative_to is None:
            pick((*where, "relative_to_case"), "variant there:", name, compared.variants)
    if target.relative_to is not None:
        pick((*where, "relative_to"), "variant", target.relative_to, compared.variants)
    if target.vm is not None:
        pick((*where, "vm"), "measured guest", target.vm, filter(None, covered.metrics))
    pick((*where, "metric"), "metric", target.metric, covered.metrics[target.vm])
    if target.relative_to_metric is not None:
        valid = compared.metrics.get(target.vm, ())
        pick((*where, "relative_to_metric"), "metric", target.relative_to_metric, valid)
