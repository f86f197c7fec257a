"""Turns the layers of an experiment file into a setup for each case and variant."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pagecommons.base.errors import suggest
from pagecommons.base.settings import BadKeyError, Context
from pagecommons.experiments import expansion, roster
from pagecommons.experiments.experiment import (
    STEADY_METRICS,
    SWAP_METRICS,
    Event,
    Placed,
    Setup,
    harness_metrics,
)
from pagecommons.experiments.roster import Guests, Sections, memories
from pagecommons.experiments.schema import (
    Branch,
    Case,
    EventTable,
    File,
    Layer,
    Limit,
    Placement,
    Table,
    Variant,
)
from pagecommons.experiments.tables import (
    KeyPath,
    Merged,
    Mistake,
    check_identifier,
    merge,
    pick,
    validate,
)
from pagecommons.machine import HOST
from pagecommons.machine.disk import MAX_VOLUMES
from pagecommons.machine.spec import MAX_NODES, host_memory
from pagecommons.systems import system
from pagecommons.workloads import workload


@dataclass(frozen=True)
class Resolver:
    """A file whose top level has been checked."""

    file: File
    folder: Path
    cases: Mapping[str, Case]
    variants: Mapping[str, Variant]
    baseline: str
    given: Mapping[str, Table]

    def setups(self, scale: str) -> list[Setup]:
        """Return the variants of every case, at one scale."""
        stacks, compiled = self.stacks(scale), expansion.Text()
        return [setup for case in self.cases for setup in self._case(case, stacks, compiled)]

    def stacks(self, scale: str) -> expansion.Stacks:
        """Return the layers of every case and variant, at one scale."""
        return {
            (case, variant): [
                *_scaled((), self.file, scale),
                *_scaled(("cases", case), self.cases[case], scale),
                *_scaled(("variants", variant), layer, scale),
                (("variants", variant, "cases", case), layer.cases.get(case, Layer())),
            ]
            for case in self.cases
            for variant, layer in self.variants.items()
        }

    def _case(self, case: str, stacks: expansion.Stacks, compiled: expansion.Text) -> list[Setup]:
        merged = {variant: merge(*stacks[case, variant]) for variant in self.variants}
        guests = {name: roster.resolve(each, self.file.topology) for name, each in merged.items()}
        setups, wanted = [], set(self.cases[case].variants or merged)
        for variant, tables in merged.items():
            if variant not in wanted:
                continue
            if not tables["workloads"]:
                raise Mistake(("workloads",), "is required: add a table such as [workloads.fio]")
            if len(tables["workloads"]) > MAX_NODES * MAX_VOLUMES:
                raise Mistake(("workloads",), f"a guest runs at most {MAX_VOLUMES} workloads")
            own, loads = guests[variant], []
            for table in tables["workloads"].values():
                loads.append(self._workload(table, own, guests[self.baseline]))
                # What a workload file expands to is not known before it is compiled.
                compiled.add(table.where, getattr(loads[-1].settings, "compiled_length", 0))
            first, *others = loads
            systems = _systems(tables["systems"], own)
            kernel = self.variants[variant].kernel
            setup = Setup(case, variant, own, first, systems, kernel, tuple(others))
            events = [_event(table, setup) for table in tables["events"].values()]
            setup = replace(setup, events=tuple(sorted(events, key=lambda event: event.at)))
            setup = _place_systems(setup, tables)
            _check_needs(setup, tables)
            setups.append(setup)
        return _separate(setups)

    def _workload(self, table: Merged, guests: Guests, baseline: Guests) -> Placed:
        check_identifier(table, "a workload")
        name, kinds, values = str(table.where[-1]), workload.available(), table.values
        named_at = table.locate(("kind",)) if "kind" in values else table.where
        kind = pick(named_at, "workload", values.pop("kind", name), kinds)
        vm = pick(table.locate(("vm",)), "guest", values.pop("vm", next(iter(guests))), guests)
        if vm == HOST:
            raise Mistake(table.locate(("vm",)), "the host runs only guests: name one of those")
        fields = kinds[kind].model_fields
        ours = [key for key in Placement.model_fields if key not in fields]
        # Here and not by the workload, which could not suggest the harness's keys.
        for key in values:
            if key not in (known := ["kind", "vm", *ours, *fields]):
                raise Mistake(table.locate((key,)), f"unknown key. {suggest(key, known)}")

        taken = replace(table, values={key: values.pop(key) for key in ours if key in values})
        if kinds[kind].UNDISTURBED and taken.values:
            raise Mistake(table.locate((next(iter(taken.values)),)), f"does not apply to {kind}")
        placement = validate(Placement, taken, memories(guests, vm))
        if placement.stop_at is not None:
            if "duration" not in fields:
                problem = f"{kind} does a fixed amount of work, and cannot stop at a time"
                raise Mistake(table.locate(("stop_at",)), problem)
            values["duration"] = f"{placement.stop_at - placement.start_at:.3f} s"
            table.origins["duration"] = (*table.origins["stop_at"], "stop_at")
        values.update(self.given.get(kind, {}))
        sized_by = guests if kinds[kind].SIZES_FOLLOW_VARIANT else {**guests, **baseline}
        settings = validate(kinds[kind], table, Context(memories(sized_by, vm), self.folder))
        if 0 < (getattr(settings, "duration", None) or 0) <= placement.steady_after:
            raise Mistake(table.locate(("steady_after",)), "must be less than its duration")
        placed = Placed(name, kind, vm, settings, placement.start_at, placement.memory_limit)
        placed = replace(placed, may_swap=bool(guests[vm].swap))
        return replace(placed, steady_after=placement.steady_after, inner=HOST in guests)


def _scaled(where: KeyPath, layer: File | Branch, scale: str) -> Iterator[tuple[KeyPath, Layer]]:
    yield where, layer
    if scale in layer.scales:
        yield (*where, "scales", scale), layer.scales[scale]


def _systems(tables: Mapping[str, Merged], guests: Guests) -> dict[str, system.System]:
    systems = {}
    for name, table in tables.items():
        kind = system.available()[pick(table.where, "system", name, system.available())]
        if kind.NEEDS_HOST and HOST not in guests:
            raise Mistake(table.where, 'needs topology = "host"')
        if kind.MIN_GUESTS > 1 and HOST in guests:
            raise Mistake(table.where, "needs links between guests, and a host's guests have none")
        if len(guests) < kind.MIN_GUESTS:
            raise Mistake(table.where, f"needs a topology of {kind.MIN_GUESTS} guests or more")
        systems[name] = validate(kind, table, memories(guests))
    return systems


def _event(table: Merged, setup: Setup) -> Event:
    check_identifier(table, "an event")
    event = validate(EventTable, table)
    vms = {load.name: load.vm for load in setup.workloads}

    def within(section: str, what: str, valid: Mapping[str, object]) -> dict[str, Merged]:
        found = {}
        for name, values in getattr(event, section).items():
            found[name] = Merged(table.locate((section, name)), values)
            pick(found[name].where, f"{what} of variant {setup.variant}:", name, valid)
            if not values:
                raise Mistake(found[name].where, "changes nothing")
        return found

    if not (event.guests or event.workloads or event.systems):
        raise Mistake(table.where, "changes nothing: give it guests, workloads or systems")
    guests = within("guests", "guest", setup.guests)
    limits = within("workloads", "workload", vms)
    return Event(
        str(table.where[-1]),
        event.at,
        {name: roster.change(each, setup.guests[name]) for name, each in guests.items()},
        {n: validate(Limit, each, memories(setup.guests, vms[n])) for n, each in limits.items()},
        _systems(within("systems", "system", setup.systems), setup.guests),
    )


def _place_systems(setup: Setup, tables: Sections) -> Setup:
    """Let each table of a system check the names and sizes that it shares with the rest."""
    sizes = {name: guest.memory for name, guest in setup.guests.items() if name != HOST}
    launches = {
        load.name: system.Launch(load.vm, load.start_at, load.settings.starts_cold)
        for load in setup.workloads
    }
    room = setup.guests[HOST].memory - host_memory(list(sizes.values())) if setup.nested else 0
    balloons = {name: size for name, size in sizes.items() if setup.guests[name].balloon}
    plan = system.Plan(tuple(sizes), launches, room, bool(setup.host_ssd), balloons)

    def place(own: system.System, table: Merged, start: system.System | None) -> system.System:
        try:
            return own.placed(plan, start)
        except BadKeyError as error:
            where = table.locate((error.key,)) if error.key else table.where
            raise Mistake(where, str(error)) from None

    systems = {n: place(own, tables["systems"][n], None) for n, own in setup.systems.items()}
    events = []
    for event in setup.events:
        changes = {
            name: place(
                own, Merged(tables["events"][event.name].locate(("systems", name))), systems[name]
            )
            for name, own in event.systems.items()
        }
        events.append(replace(event, systems=changes))
    return replace(setup, systems=systems, events=tuple(events))


def _check_needs(setup: Setup, tables: Sections) -> None:
    """Refuse a setup that lacks what its workloads or its systems need."""
    for load in setup.workloads:
        where = tables["workloads"][load.name].where
        if load.settings.UNDISTURBED and (setup.other_workloads or setup.events):
            raise Mistake(where, f"{load.kind} runs alone, with no other workload and no event")
        if len(setup.on(load.vm)) > MAX_VOLUMES:
            raise Mistake(where, f"a guest runs at most {MAX_VOLUMES} workloads")
        if load.may_swap and len(setup.on(load.vm)) == MAX_VOLUMES:
            raise Mistake(where, f"a guest with swap runs at most {MAX_VOLUMES - 1} workloads")
        ours = {*harness_metrics(setup), *setup.guests[load.vm].watch}
        for enabled in setup.systems.values():
            ours.update(name.removeprefix(f"{load.name}.") for name in enabled.declared(load.vm))
        ours.update(STEADY_METRICS if load.steady_after else ())
        ours.update(SWAP_METRICS if load.may_swap else ())
        if taken := sorted(load.settings.declared.keys() & ours):
            raise Mistake(where, f"the harness itself measures {taken[0]}: choose another name")
        for name in load.settings.NEEDS_SYSTEMS:
            if name not in setup.systems:
                raise Mistake(where, f"needs systems.{name}, which variant {setup.variant!r} lacks")
    if setup.counts_instructions:
        vm, reason = setup.workload.vm, f"since {setup.workload.kind} counts instructions"
        if len(setup.guests) > 1:
            raise Mistake(("topology",), f'must be "single", {reason}')
        if setup.guests[vm].cpus > 1:
            raise Mistake(tables["guests"][vm].locate(("cpus",)), f"must be 1, {reason}")
    for name, enabled in setup.systems.items():
        if setup.kernel == "stock" and enabled.needs_patches:
            where = ("variants", setup.variant, "kernel")
            raise Mistake(where, f"the stock kernel lacks {name}, which this variant switches on")


def _separate(setups: list[Setup]) -> list[Setup]:
    """Give volumes and cgroups to the workloads of a case that need them.

    What one variant needs, all get: their metrics then have the same names and meaning.
    """
    shared = {vm for setup in setups for vm in setup.measured if len(setup.on(vm)) > 1}
    limited = {load.name for setup in setups for load in setup.workloads if load.memory_limit}
    limited |= {name for setup in setups for event in setup.events for name in event.workloads}
    limited |= {name for setup in setups for name in setup.pool_names}
    separated = []
    for setup in setups:
        volumes: Counter[str] = Counter()
        loads = []
        for load in setup.workloads:
            volumes[load.vm] += load.vm in shared
            has_cgroup = load.vm in shared or load.name in limited
            separate = replace(load, volume=volumes[load.vm], has_cgroup=has_cgroup)
            loads.append(load if load.settings.UNDISTURBED else separate)
        separated.append(replace(setup, workload=loads[0], other_workloads=tuple(loads[1:])))
    return separated
