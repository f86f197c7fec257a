"""The balloon manager, run on the guests that have a balloon; and the cooperative balloon."""

from __future__ import annotations

import json
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field

from pagecommons.balloon import config, manager
from pagecommons.base.errors import InputError, PagecommonsError, choose
from pagecommons.base.metric import Metric
from pagecommons.base.settings import BadKeyError, Duration, Size
from pagecommons.base.units import MIB, format_size
from pagecommons.machine import HOST, qemu, ram
from pagecommons.systems.system import Counters, History, InvalidTrialError, Plan, Site, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster, Guest

LOG = "balloon.log"

_SWITCH = "/sys/module/virtio_balloon/parameters/cooperative"
_COOPERATIVE = ("balloon_pages", "balloon_slab_objects", "balloon_shortfall_pages")


class Balloon(System):
    """The manager runs from before the warming.  With no `budget` it leaves the guests whole."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "balloon_mib": Metric("MiB", "higher"),
        "inflated_pages": Metric("pages", "lower"),
        "deflated_pages": Metric("pages", "lower"),
        "balloon_pages": Metric("pages", "higher"),
        "balloon_slab_objects": Metric("objects", "higher"),
        "balloon_shortfall_pages": Metric("pages", "lower"),
    }

    cooperative: bool = False
    budget: Annotated[Size, Field(ge=MIB)] | None = None
    floor: Annotated[Size, Field(ge=MIB)] = 64 * MIB
    weights: dict[str, Annotated[int, Field(ge=1, le=1000)]] = Field(default_factory=dict)
    interval: Annotated[Duration, Field(ge=0.1, le=3600)] = 1.0
    step: Annotated[Size, Field(ge=MIB)] = 64 * MIB
    hold: Annotated[Duration, Field(ge=0.1, le=3600)] = 30.0

    @property
    def needs_patches(self) -> bool:
        return self.cooperative

    def placed(self, plan: Plan, start: Self | None = None) -> Self:
        if not plan.balloons:
            raise BadKeyError("", "needs a guest with balloon = true")
        if start and "cooperative" in self.model_fields_set:
            raise BadKeyError("cooperative", "cannot change in an event")
        whole = start.changed_by(self) if start else self
        try:
            for name in whole.weights:
                choose("guest with a balloon", name, plan.balloons)
        except InputError as error:
            raise BadKeyError("weights", str(error)) from None
        if whole.floor > (smallest := min(plan.balloons.values())):
            raise BadKeyError("floor", f"exceeds a guest's memory, {format_size(smallest)}")
        if whole.budget and whole.budget < (floors := whole.floor * len(plan.balloons)):
            raise BadKeyError("budget", f"is less than the guests' floors, {format_size(floors)}")
        return self

    def changed_by(self, table: Self) -> Self:
        """Return these settings with the keys that an event's table sets."""
        return self.model_copy(update={key: getattr(table, key) for key in table.model_fields_set})

    def manager_file(self, sockets: Mapping[str, str], memory: int) -> str:
        """Return the manager's file, for guests that have so much memory in all."""
        lines = [
            f'interval = "{round(self.interval * 1000)} ms"',
            f'hold = "{round(self.hold * 1000)} ms"',
            f'step = "{self.step // MIB} MiB"',
            f'host.budget = "{(self.budget or memory) // MIB} MiB"',
        ]
        for name, path in sockets.items():
            lines += [f"[guests.{name}]", f"qmp = {json.dumps(path, ensure_ascii=False)}"]
            lines += [f'floor = "{self.floor // MIB} MiB"', f"weight = {self.weights.get(name, 1)}"]
        return "\n".join([*lines, ""])

    def apply(self, cluster: Cluster) -> None:
        for guest in _guests(cluster) if self.cooperative else ():
            guest.write(_SWITCH, "1")

    @contextmanager
    def running(self, cluster: Cluster, logs: Path) -> Iterator[None]:
        with ExitStack() as stack:
            own = _managers[id(cluster)] = _Manager(self, _guests(cluster), logs, stack)
            stack.callback(_managers.pop, id(cluster))
            own.start()
            stack.callback(own.stop)
            yield

    def change(self, cluster: Cluster) -> None:
        own = _managers[id(cluster)]
        own.stop()
        own.settings = own.settings.changed_by(self)
        own.start()

    def survey(self, cluster: Cluster, sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
        return {g.name: {"balloon_mib": ram.balloon_bytes(g) / MIB} for g in _guests(cluster)}

    def conclude(
        self, cluster: Cluster, history: History, changes: Sequence[tuple[float, Self]]
    ) -> dict[str, dict[str, float]]:
        keys = {f"{verb}d_pages": f"vmstat.balloon_{verb}" for verb in ("inflate", "deflate")}
        keys |= {name: f"unmapped.{name}" for name in _COOPERATIVE if self.cooperative}
        each = {guest.name: history.change(guest.name) for guest in _guests(cluster)}
        return {vm: {name: own[key] for name, key in keys.items()} for vm, own in each.items()}

    def check(self, change: Counters) -> None:
        if not change.get("vmstat.balloon_inflate") and not change.get("vmstat.balloon_deflate"):
            raise InvalidTrialError(f"no balloon moved during the measurement: see {LOG}")
        if self.cooperative and not change.get("unmapped.balloon_pages"):
            raise InvalidTrialError("the balloon is cooperative, but took no page of cache")


class _Manager:
    """The manager of one cluster, in a thread.  It reads its file once, so a change restarts it."""

    def __init__(
        self, settings: Balloon, guests: Sequence[Guest], logs: Path, stack: ExitStack
    ) -> None:
        self.settings = settings
        self._file = logs / "balloon.toml"
        self._log = stack.enter_context((logs / LOG).open("w", buffering=1, encoding="utf-8"))
        self._memory = sum(guest.spec.memory for guest in guests)
        self._sockets = {g.name: str(g.folder.absolute() / qemu.BALLOON_SOCKET) for g in guests}
        self._began = time.monotonic()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    def start(self) -> None:
        self._file.write_text(self.settings.manager_file(self._sockets, self._memory))
        loaded = config.load(self._file)
        self._stop.clear()
        self._thread = threading.Thread(target=self._run, args=(loaded,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()
        error, self._error = self._error, None
        if error:
            raise PagecommonsError(f"the balloon manager failed: {error}") from error

    def _run(self, loaded: config.Config) -> None:
        try:
            manager.run(loaded, log=self._say, stop=self._stop)
        except Exception as error:
            self._error = error

    def _say(self, line: str) -> None:
        self._log.write(f"{time.monotonic() - self._began:7.2f} {line}\n")


# By the cluster's id: an event's table is another object than the one that started it.
_managers: dict[int, _Manager] = {}


def _guests(cluster: Cluster) -> list[Guest]:
    return [guest for name, guest in cluster.items() if guest.spec.balloon and name != HOST]
