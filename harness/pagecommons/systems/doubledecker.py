"""DoubleDecker: the host caches what its guests evict, divided by VM and then by cgroup."""

from __future__ import annotations

import statistics
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import AfterValidator, Field, PrivateAttr

from pagecommons.base.errors import suggest
from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Duration, Settings, Size, one_of
from pagecommons.base.units import GIB, KIB, MIB, format_size
from pagecommons.machine import HOST, ssd_device
from pagecommons.systems import doubledecker_host as controls
from pagecommons.systems.doubledecker_shares import Claim, Phase, Sample, judge
from pagecommons.systems.system import CGROUPS, Counters, History, InvalidTrialError, Plan, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster

ROOT = "root"

_PAGE = 4 * KIB
_DEFAULT_WEIGHT = 100
# The store keeps up to 45 MiB of its device for itself.
_SSD_SPARE = 45 * MIB
_SOURCE = "doubledecker"

_OF_POOL = {
    "evictions": Metric("pages", "lower"),
    "pool_used_mib": Metric("MiB", "higher"),
    "pool_hit_pct": Metric("%", "higher"),
}
_OF_HOST = {
    "exits_per_page": Metric("exits/page", "lower"),
    "host_metadata_mib_per_gib": Metric("MiB/GiB", "lower"),
    "guest_metadata_mib_per_gib": Metric("MiB/GiB", "lower"),
    "ssd_used_mib": Metric("MiB", "higher"),
}
_OF_SHARES = {
    "share_error_pct": Metric("points", "lower"),
    "store_used_pct": Metric("%", "higher"),
    "settled_samples": Metric("samples", "higher", timed=True),
}


def _whole_mebibytes(size: int) -> int:
    if 0 < size < MIB:
        raise ValueError(f"must be 0 or at least 1 MiB, not {format_size(size)}")
    return size // MIB * MIB


StoreSize = Annotated[Size, AfterValidator(_whole_mebibytes)]
Weight = Annotated[int, Field(ge=0, le=controls.MAX_WEIGHT)]


class PoolSettings(Settings):
    """pools.NAME"""

    weight: Weight = _DEFAULT_WEIGHT
    store: Annotated[str, one_of("store", controls.STORES)] = "memory"


class DoubleDecker(System):
    """Every inner guest joins.  A pool has the name of its workload."""

    LISTING: ClassVar[str] = controls.LISTING
    LISTING_LINES: ClassVar[tuple[str, ...]] = ("store", "vm", "pool")
    REPORTS_WHEN_OFF: ClassVar[bool] = False
    NEEDS_HOST: ClassVar[bool] = True

    memory: StoreSize = 0
    ssd: StoreSize = 0
    ssd_timeout: Annotated[Duration, Field(ge=0.001, le=65)] | None = None
    global_fifo: bool = False
    weights: dict[str, Weight] = Field(default_factory=dict)
    pools: dict[str, PoolSettings] = Field(default_factory=dict)
    # How long after each change the shares are left to move, before they are judged.
    settle: Duration | None = None

    _plan: Plan = PrivateAttr(default_factory=Plan)

    def placed(self, plan: Plan, start: Self | None = None) -> Self:
        self._check_names(plan, start)
        if self.memory > plan.host_room:
            raise BadKeyError(
                "memory",
                f"the host has {format_size(plan.host_room)} beyond what it and its guests need: "
                f"raise guests.{HOST}.memory",
            )
        if start and "settle" in self.model_fields_set:
            raise BadKeyError("settle", "is one rule for the whole trial, and cannot change")
        if not start and not self.model_fields_set & {"memory", "ssd"}:
            raise BadKeyError("memory", "is required, or ssd")
        if self.settle is not None and (bare := plan.workloads.keys() - self.pool_names):
            raise BadKeyError("settle", f"judges pools' shares, and {min(bare)} has no pool")
        for name, pool in self.pools.items():
            if pool.store == "ssd" and not plan.has_ssd:
                raise BadKeyError("pools", f"{name} uses the SSD store: give that a size, as ssd")
        placed = self.model_copy()
        placed._plan = plan
        return placed

    def _check_names(self, plan: Plan, start: Self | None) -> None:
        for name in self.weights.keys() - plan.guests:
            raise BadKeyError("weights", f"unknown guest {name!r}. {suggest(name, plan.guests)}")
        if ROOT in plan.workloads:
            raise BadKeyError("pools", f"{ROOT} names the root cgroup here: rename that workload")
        for name in self.pool_names:
            if name not in plan.workloads:
                hint = suggest(name, [*plan.workloads, ROOT])
                raise BadKeyError("pools", f"unknown workload {name!r}. {hint}")
            if start and name not in start.pools:
                raise BadKeyError("pools", f"{name} needs a pool from the start, if of weight 0")

    @property
    def pool_names(self) -> Collection[str]:
        return [name for name in self.pools if name != ROOT]

    @property
    def host_ssd(self) -> int:
        return self.ssd and self.ssd + _SSD_SPARE

    def declared(self, vm: str) -> Mapping[str, Metric]:
        if vm == HOST:
            return _OF_HOST | (_OF_SHARES if self.settle is not None else {})
        return {f"{pool}.{name}": _OF_POOL[name] for pool in self._pools(vm) for name in _OF_POOL}

    def apply(self, cluster: Cluster) -> None:
        controls.load(cluster[HOST])
        for vm in self._plan.guests:
            controls.join(cluster[vm])
            own = self._pools(vm)
            # A root pool left in the memory store would entitle its VM there.
            on_ssd = all(p.store == "ssd" for p in own.values()) if own else not self.memory
            store = "ssd" if on_ssd and self._plan.has_ssd else "memory"
            controls.set_pool(cluster[vm], CGROUPS, 0 if own else None, store)
            for name, pool in own.items():
                controls.set_pool(cluster[vm], f"{CGROUPS}/{name}", pool.weight, pool.store)
        self._set(cluster, self.pools.keys() & {ROOT})

    def change(self, cluster: Cluster) -> None:
        self._set(cluster, self.pools)

    def _set(self, cluster: Cluster, pools: Collection[str]) -> None:
        host = cluster[HOST]
        controls.set_parameters(host, **dict(self._parameters(cluster)))
        for vm, weight in self.weights.items():
            controls.set_weight(host, cluster[vm], weight)
        for name in pools:
            given = self.pools[name].model_dump(exclude_unset=True)
            for vm in self._plan.guests if name == ROOT else [self._plan.workloads[name].vm]:
                cgroup = CGROUPS if name == ROOT else f"{CGROUPS}/{name}"
                controls.set_pool(cluster[vm], cgroup, **given)

    def _parameters(self, cluster: Cluster) -> Iterator[tuple[str, object]]:
        given, host = self.model_fields_set, cluster[HOST]
        if "memory" in given:
            yield "memory_mib", self.memory // MIB
        if "global_fifo" in given:
            yield "global_fifo", self.global_fifo
        if self.ssd_timeout:
            yield "ssd_timeout_ms", round(self.ssd_timeout * 1000)
        if "ssd" in given:
            attached = host.read(f"{controls.PARAMETERS}/ssd").strip() != "none"
            if self.ssd:
                yield "ssd_mib", self.ssd // MIB
            if attached != bool(self.ssd):
                yield "ssd", "none" if attached else ssd_device(host)

    def _pools(self, vm: str) -> dict[str, PoolSettings]:
        return {n: self.pools[n] for n in self.pool_names if self._plan.workloads[n].vm == vm}

    @classmethod
    def listed(cls, text: str) -> dict[str, int]:
        listing = controls.parse(text)
        entries: dict[str, controls.Store | controls.Vm | controls.Pool] = {**listing.stores}
        for pid, vm in listing.vms.items():
            entries[f"vm{pid}"] = vm
            entries.update({f"vm{pid}.pool{number}": pool for number, pool in vm.pools.items()})
        return {
            f"{name}.{key}": value
            for name, entry in entries.items()
            for key, value in asdict(entry).items()
            if isinstance(value, int) and key not in ("pid", "id")
        }

    def conclude(
        self, cluster: Cluster, history: History, changes: Sequence[tuple[float, Self]]
    ) -> dict[str, dict[str, float]]:
        vms = {vm: f"vm{controls.pid(cluster[vm])}" for vm in self._plan.guests}
        snapshots = history.snapshots(HOST, _SOURCE)
        _check_health(snapshots[-1][1], vms)
        found = {vm: dict(self._of_pools(vm, history)) for vm in vms}
        found[HOST] = dict(_of_host(history, vms, snapshots[-1][1]))
        if self.settle is not None:
            keys, began, end = {}, {}, 0.0
            for name, load in self._plan.workloads.items():
                began[name], ended = history.span(load.vm, name)
                end = max(end, ended)
                number = history.values(load.vm, f"pool.{name}.id")[-1]
                keys[name] = f"{vms[load.vm]}.pool{number}.memory_used"
            samples = [_sample(time, seen, keys) for time, seen in snapshots if time <= end]
            found[HOST] |= judge(list(self.phases(changes, began)), samples, self.settle)
        return found

    def phases(
        self, changes: Sequence[tuple[float, Self]], began: Mapping[str, float]
    ) -> Iterator[Phase]:
        """Yield what the file asks for, from the start and from each change or launch on.

        `began` has the time at which each workload's measured work did.
        """
        loads = self._plan.workloads
        times = {0.0, *(at for at, _ in changes), *(load.start_at for load in loads.values())}
        for start in sorted(times):
            weights = dict.fromkeys(self._plan.guests, _DEFAULT_WEIGHT) | self.weights
            pools = {name: self.pools[name] for name in self.pool_names}
            for change in (change for at, change in changes if at <= start):
                weights |= change.weights
                for name in change.pool_names:
                    given = change.pools[name].model_dump(exclude_unset=True)
                    pools[name] = pools[name].model_copy(update=given)
            claims = {
                name: Claim(load.vm, pools[name].weight, load.cold and load.start_at > start)
                for name, load in loads.items()
                if pools[name].store == "memory"
            }
            launched = (began[name] for name, load in loads.items() if load.start_at <= start)
            yield Phase(start, max([start, *launched]), weights, claims)

    def _of_pools(self, vm: str, history: History) -> Iterator[tuple[str, float]]:
        for name in self._pools(vm):
            change, pool = history.change(vm, name), f"pool.{name}"
            used = history.values(vm, f"{pool}.used", history.span(vm, name))
            yield f"{name}.evictions", change[f"{pool}.evictions"]
            yield f"{name}.pool_used_mib", statistics.fmean(used) / MIB
            if reads := change[f"{pool}.hits"] + change[f"{pool}.misses"]:
                yield f"{name}.pool_hit_pct", 100 * change[f"{pool}.hits"] / reads


def _check_health(last: Counters, vms: Mapping[str, str]) -> None:
    for vm, key in vms.items():
        if not last.get(f"{key}.calls"):
            raise InvalidTrialError(f"DoubleDecker is on, but {vm} never called its host")
    if last["ssd.errors"] or last["ssd.corrupt"]:
        raise InvalidTrialError(
            f"the SSD store had {last['ssd.errors']} I/O errors "
            f"and {last['ssd.corrupt']} corrupt pages"
        )


def _of_host(
    history: History, vms: Mapping[str, str], last: Counters
) -> Iterator[tuple[str, float]]:
    change = history.change(HOST)
    calls, pages = (
        sum(change.get(f"{_SOURCE}.{key}.{name}", 0) for key in vms.values())
        for name in ("calls", "pages")
    )
    if pages:
        yield "exits_per_page", calls / pages
    if last["ssd.capacity"]:
        yield "ssd_used_mib", last["ssd.used"] * _PAGE / MIB
    if stored := (last["memory.used"] + last["ssd.used"]) * _PAGE / GIB:
        in_host = sum(last[f"{key}.metadata"] for key in vms.values())
        in_guests = sum(history.values(vm, "cleancache.metadata_bytes")[-1] for vm in vms)
        yield "host_metadata_mib_per_gib", in_host / MIB / stored
        yield "guest_metadata_mib_per_gib", in_guests / MIB / stored


def _sample(time: float, seen: Counters, keys: Mapping[str, str]) -> Sample:
    held = {name: seen.get(key, 0) for name, key in keys.items()}
    return Sample(time, seen["memory.capacity"], seen["memory.used"], held)
