"""Finds an experiment file, checks all of it, and resolves it for one scale."""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from pagecommons.base import textfile
from pagecommons.base.errors import InputError, choose, suggest
from pagecommons.base.settings import BadKeyError, Settings
from pagecommons.experiments.experiment import Experiment, Placed, Setup
from pagecommons.experiments.schema import (
    FORMAT,
    SCALES,
    Branch,
    File,
    GuestSettings,
    Layer,
    Table,
    Variant,
)
from pagecommons.machine import TOPOLOGIES
from pagecommons.systems import system
from pagecommons.workloads import workload

MAX_SETUPS = 1000
MAX_NAME_BYTES = 64

_BUILT_IN = Path(__file__).parent
_SECTIONS = tuple(Layer.model_fields)
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "string_type": "text in quotes",
}

KeyPath = tuple[str | int, ...]
S = TypeVar("S", bound=Settings)


class _Mistake(Exception):
    """What is wrong with one key of the file."""

    def __init__(self, key: KeyPath, problem: str) -> None:
        super().__init__(f"{_spell(key)}: {problem}")


@dataclass
class _Merged:
    """One table after all layers, which remembers where the file gave each key."""

    where: KeyPath
    values: Table = field(default_factory=dict)
    origins: dict[str | int, KeyPath] = field(default_factory=dict)

    def locate(self, key: KeyPath) -> KeyPath:
        return (*(self.origins.get(key[0], self.where) if key else self.where), *key)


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


def load(path: Path, scale: str) -> Experiment:
    """Read an experiment.  A mistake at any scale is reported, not only at this one."""
    choose("scale", scale, SCALES)
    text = textfile.read(path)
    try:
        file = _file(_parse(path, text))
        cases, variants = _branches(file)
        by_scale = {each: _setups(file, each, cases, variants) for each in (scale, *SCALES)}
        _check_targets(file, by_scale[scale])
    except _Mistake as mistake:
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
        baseline=file.baseline or next(iter(variants)),
        repeats=(scaled and scaled.repeats) or file.repeats,
        seed=file.seed,
        setups=by_scale[scale],
        targets=file.targets,
    )


def _parse(path: Path, text: str) -> Table:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_quote(text, str(error))}") from None


def _file(table: Table) -> File:
    # First, since a later format's keys would pass for mistakes.
    if isinstance(version := table.get("format"), int) and version != FORMAT:
        raise _Mistake(("format",), f"this version reads format {FORMAT}, not {version!r}")
    return _validate(File, _Merged((), table))


def _quote(text: str, complaint: str) -> str:
    """Return the line that tomllib complains of, and advice on the commonest slips."""
    if not (found := re.search(r"at line (\d+)", complaint)):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()[:200]
    advice = ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        advice = "\nUse straight quotes."
    elif "\u00a0" in line:
        advice = "\nThe line has a no-break space: use a plain one."
    elif line.startswith("```"):
        advice = "\nRemove the lines of backticks, which are Markdown's."
    elif re.search(r"=\s*[\d.]*\s*[A-Za-z]", line):
        advice = '\nNames, sizes and durations go in quotes, as in memory = "512 MiB".'
    return f"\n    {line}{advice}"


def _spell(key: KeyPath) -> str:
    """Return a key as TOML writes it.  The entries of a list count from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            bare = re.fullmatch(r"[\w-]+", part, re.ASCII)
            text += f".{part if bare else json.dumps(part, ensure_ascii=False)}"
    return text.removeprefix(".")


def _validate(model: type[S], table: _Merged, memories: Mapping[str, int] | None = None) -> S:
    try:
        return model.model_validate(table.values, context=memories)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    key, cause = error["loc"], error.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        key = (*key, cause.key)
    if cause is not None:
        problem = str(cause)
    elif error["type"] == "missing":
        problem = "is required"
    elif expected := _EXPECTED.get(error["type"]):
        problem = f"must be {expected}, not {error['input']!r:.80}"
    else:
        problem = f"{error['msg'].replace('Input should', 'must')}, not {error['input']!r:.80}"
    raise _Mistake(table.locate(key), problem)


def _pick(key: KeyPath, what: str, name: object, valid: Iterable[str]) -> str:
    names = list(valid)
    if not isinstance(name, str) or name not in names:
        raise _Mistake(key, f"unknown {what} {name!r}. {suggest(str(name), names)}")
    return name


def _check_name(key: KeyPath, name: str) -> None:
    """Refuse what could not be a folder's name, or be chosen on the command line."""
    if not name or name != name.strip() or not name.isprintable() or "," in name:
        raise _Mistake(key, "a name must be printable, with no comma and no space at its ends")
    if len(name.encode()) > MAX_NAME_BYTES:
        raise _Mistake(key, f"a name has at most {MAX_NAME_BYTES} bytes")


def _branches(file: File) -> tuple[dict[str, Branch], dict[str, Variant]]:
    """Return the cases and the variants."""
    cases, variants = file.cases or {"default": Branch()}, file.variants or {"off": Variant()}
    if len(cases) * len(variants) > MAX_SETUPS:
        raise _Mistake(("cases",), f"cases times variants exceeds the limit of {MAX_SETUPS}")
    for scale in file.scales:
        _pick(("scales", scale), "scale", scale, SCALES)
    for section, branches in (("cases", cases), ("variants", variants)):
        for name, branch in branches.items():
            _check_name((section, name), name)
            for scale in branch.scales:
                _pick((section, name, "scales", scale), "scale", scale, SCALES)
    if file.baseline is not None:
        _pick(("baseline",), "variant", file.baseline, variants)
    return cases, variants


def _setups(
    file: File, scale: str, cases: Mapping[str, Branch], variants: Mapping[str, Variant]
) -> list[Setup]:
    setups = []
    for case, case_layer in cases.items():
        for variant, variant_layer in variants.items():
            tables = _merge(
                *_scaled((), file, scale),
                *_scaled(("cases", case), case_layer, scale),
                *_scaled(("variants", variant), variant_layer, scale),
            )
            guests = _guests(tables["guests"], file.topology)
            placed = _workload(tables["workloads"], guests)
            systems = _systems(tables["systems"], guests)
            setup = Setup(case, variant, guests, placed, systems, variant_layer.kernel)
            _check_needs(setup, tables)
            setups.append(setup)
    return setups


def _check_needs(setup: Setup, tables: Mapping[str, Mapping[str, _Merged]]) -> None:
    """Refuse a setup that lacks what its workload or its systems need."""
    load = setup.workload
    if setup.counts_instructions:
        reason = f"since {load.kind} counts instructions"
        if len(setup.guests) > 1:
            raise _Mistake(("topology",), f'must be "single", {reason}')
        if setup.guests[load.vm].cpus > 1:
            raise _Mistake(tables["guests"][load.vm].locate(("cpus",)), f"must be 1, {reason}")
    for name in load.settings.NEEDS_SYSTEMS:
        if name not in setup.systems:
            where = tables["workloads"][load.name].where
            raise _Mistake(where, f"needs systems.{name}, which variant {setup.variant!r} lacks")
    for name, enabled in setup.systems.items():
        if setup.kernel == "stock" and enabled.NEEDS_PATCHES:
            where = ("variants", setup.variant, "kernel")
            raise _Mistake(where, f"the stock kernel lacks {name}, which this variant switches on")


def _scaled(where: KeyPath, layer: File | Branch, scale: str) -> Iterator[tuple[KeyPath, Layer]]:
    yield where, layer
    if scale in layer.scales:
        yield (*where, "scales", scale), layer.scales[scale]


def _merge(*layers: tuple[KeyPath, Layer]) -> dict[str, dict[str, _Merged]]:
    sections: dict[str, dict[str, _Merged]] = {section: {} for section in _SECTIONS}
    for prefix, layer in layers:
        for section, tables in sections.items():
            for name, values in getattr(layer, section).items():
                where = (*prefix, section, name)
                merged = tables.setdefault(name, _Merged(where))
                merged.values.update(values)
                merged.origins.update(dict.fromkeys(values, where))
    return sections


def _memories(guests: Mapping[str, GuestSettings]) -> dict[str, int]:
    return {name: guest.memory for name, guest in guests.items()}


def _guests(tables: Mapping[str, _Merged], topology: str) -> dict[str, GuestSettings]:
    names = TOPOLOGIES[topology]
    guests = {name: GuestSettings() for name in names if name not in tables}
    for name, table in tables.items():
        _pick(table.where, f"guest of topology {topology}:", name, names)
        guests[name] = _validate(GuestSettings, table, _memories(guests))
    return {name: guests[name] for name in names}


def _workload(tables: Mapping[str, _Merged], guests: Mapping[str, GuestSettings]) -> Placed:
    if not tables:
        raise _Mistake(("workloads",), "is required: add a table such as [workloads.fio]")
    (name, table), *others = tables.items()
    if others:
        raise _Mistake(others[0][1].where, f"a trial has one workload, and that is {name!r}")
    if not re.fullmatch(rf"[\w-]{{1,{MAX_NAME_BYTES}}}", name, re.ASCII):
        raise _Mistake(table.where, "a workload's name is letters, digits, '-' and '_'")
    kinds = workload.available()
    named_at = table.locate(("kind",)) if "kind" in table.values else table.where
    kind = _pick(named_at, "workload", table.values.pop("kind", name), kinds)
    vm = _pick(table.locate(("vm",)), "guest", table.values.pop("vm", next(iter(guests))), guests)
    # Here and not by the workload, which could not suggest the two keys above.
    known = ["kind", "vm", *kinds[kind].model_fields]
    for key in table.values:
        if key not in known:
            raise _Mistake(table.locate((key,)), f"unknown key. {suggest(key, known)}")
    memories = {**_memories(guests), "RAM": guests[vm].memory}
    return Placed(name, kind, vm, _validate(kinds[kind], table, memories))


def _systems(
    tables: Mapping[str, _Merged], guests: Mapping[str, GuestSettings]
) -> dict[str, system.System]:
    systems = {}
    for name, table in tables.items():
        kind = system.available()[_pick(table.where, "system", name, system.available())]
        if len(guests) < kind.MIN_GUESTS:
            raise _Mistake(table.where, f"needs a topology of {kind.MIN_GUESTS} guests or more")
        systems[name] = _validate(kind, table, _memories(guests))
    return systems


def _check_targets(file: File, setups: list[Setup]) -> None:
    cases = {setup.case for setup in setups}
    variants = {setup.variant for setup in setups}
    for index, target in enumerate(file.targets):
        for key, what, valid in (
            ("case", "case", cases),
            ("variant", "variant", variants),
            ("relative_to", "variant", variants),
        ):
            if (name := getattr(target, key)) is not None:
                _pick(("targets", index, key), what, name, valid)
        covered = [setup for setup in setups if target.case in (None, setup.case)]
        metrics = {name for setup in covered for name in setup.metrics()}
        _pick(("targets", index, "metric"), "metric", target.metric, metrics)
