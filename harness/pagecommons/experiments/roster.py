"""The guests of one variant of an experiment: which there are, and their settings."""

from collections.abc import Mapping

from pagecommons.base.errors import InputError
from pagecommons.experiments.schema import GuestChange, GuestSettings, InnerSettings
from pagecommons.experiments.tables import Merged, Mistake, pick, validate
from pagecommons.machine import HOST, POOL_NODES, TOPOLOGIES, spec

Guests = Mapping[str, GuestSettings]
Sections = Mapping[str, Mapping[str, Merged]]


def resolve(sections: Sections, topology: str) -> dict[str, GuestSettings]:
    """Return the settings of each guest.  A host comes last, so that guest1 is the first."""
    tables = sections["guests"]
    names = valid = TOPOLOGIES[topology]
    if topology == "pool":
        valid = POOL_NODES
        names = valid[: max(n for n, name in enumerate(valid, 1) if name in (*names, *tables))]
    if topology == "host":
        valid = (*spec.INNER_GUESTS, HOST)
        named = [*tables, *(load.values.get("vm") for load in sections["workloads"].values())]
        names = tuple(name for name in valid if name in (valid[0], *named, HOST))
    kinds = {name: InnerSettings if name in spec.INNER_GUESTS else GuestSettings for name in names}
    guests = {name: kinds[name]() for name in names if name not in tables}
    for name, table in tables.items():
        pick(table.where, f"guest of topology {topology}:", name, valid)
        _check_keys(table, kinds[name] is InnerSettings)
        guests[name] = validate(kinds[name], table, memories(guests))
    if topology == "host":
        guests[HOST] = _sized_host(guests, tables.get(HOST))
    return {name: guests[name] for name in names}


def memories(guests: Guests, own: str | None = None) -> dict[str, int]:
    """Return the sizes that a multiple may name.  RAM is that of the guest `own`."""
    found = {name: guest.memory for name, guest in guests.items()}
    return found | {"RAM": found[own]} if own else found


def change(table: Merged, guest: GuestSettings) -> GuestChange:
    """Return what an event's table changes in a guest."""
    _check_keys(table, isinstance(guest, InnerSettings))
    changed = validate(GuestChange, table)
    if changed.host_cache and isinstance(guest, InnerSettings):
        try:
            spec.check_host_cache(changed.host_cache, guest.shared_base)
        except InputError as error:
            raise Mistake(table.locate(("host_cache",)), str(error)) from None
    return changed


def _check_keys(table: Merged, inner: bool) -> None:
    for key in table.values:
        if inner and key in ("disk", "disk_direct"):
            raise Mistake(table.locate((key,)), f"is for guests.{HOST}, which has the one disk")
        if not inner and key in spec.INNER_FIELDS:
            problem = 'is only for guest1, guest2 and so on, of topology = "host"'
            raise Mistake(table.locate((key,)), problem)


def _sized_host(guests: Guests, table: Merged | None) -> GuestSettings:
    """Return the host, with room for its guests where the file leaves its size open."""
    host = guests[HOST]
    inner = [spec.GuestSpec(n, each.memory, each.cpus) for n, each in guests.items() if n != HOST]
    roomy = spec.host_for(inner)
    sizes = {key: getattr(roomy, key) for key in {"memory", "cpus"} - host.model_fields_set}
    host = host.model_copy(update=sizes)
    if table:
        if host.swap:
            raise Mistake(table.locate(("swap",)), "is for the guests: a host has none")
        if host.cpus < spec.HOST_CPUS:
            raise Mistake(table.locate(("cpus",)), f"a host has at least {spec.HOST_CPUS} CPUs")
        try:
            spec.check_fit(host.memory, [each.memory for each in inner])
        except InputError as error:
            raise Mistake(table.locate(("memory",)), str(error)) from None
    return host
