"""Unmapped page control: a guest keeps little clean cache that no process has mapped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.machine import HOST
from pagecommons.systems.system import Counters, InvalidTrialError, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster

_SYSCTL = "/proc/sys/vm"


class Unmapped(System):
    """It is on in every guest but a host."""

    # The cooperative balloon's are there too.
    COUNTERS: ClassVar[str] = "/sys/kernel/mm/unmapped"
    METRICS: ClassVar[Mapping[str, Metric]] = {
        "control_pages": Metric("pages", "higher"),
        "control_runs": Metric("runs", "lower"),
        "control_backoffs": Metric("runs", "lower"),
    }
    REPORTS_WHEN_OFF: ClassVar[bool] = False

    ratio: Annotated[int, Field(ge=0, le=100)] = 1

    def apply(self, cluster: Cluster) -> None:
        ratio = f"echo {self.ratio} >{_SYSCTL}/min_unmapped_ratio"
        for name in cluster.keys() - {HOST}:
            cluster[name].run(f"{ratio} && echo 1 >{_SYSCTL}/unmapped_page_control")

    def change(self, cluster: Cluster) -> None:
        self.apply(cluster)

    def check(self, change: Counters) -> None:
        if not change.get("unmapped.control_pages"):
            raise InvalidTrialError("unmapped page control is on, but reclaimed no page")

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        keys = {name: f"unmapped.{name}" for name in cls.METRICS}
        return {name: change[key] for name, key in keys.items() if key in change}
