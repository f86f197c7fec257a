"""The link between guests: a delay added to it, and the time of a bare exchange over it."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.metric import Metric
from pagecommons.base.settings import Duration
from pagecommons.systems.system import Counters, System

if TYPE_CHECKING:
    from pagecommons.machine import Cluster

# eth0 is the harness's own way in.
_DEVICES = "eth[1-9]*"
_PORT = 7863
_GRACE_S = 120
_RESULT = re.compile(r"exchanges ([1-9][0-9]{0,17}) microseconds ([1-9][0-9]{0,17})\n")


def parse(output: str) -> dict[str, int]:
    """Return the counters in the output of `exchange ask`."""
    if not (found := _RESULT.fullmatch(output)):
        raise PagecommonsError(f"the probe of the link printed no result, but {output[:200]!r}")
    return {"link.exchanges": int(found[1]), "link.elapsed_us": int(found[2])}


class Link(System):
    """The caches are warmed over the bare link.  `delay` holds from `settle` before measuring."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        "link_rtt_us": Metric("us", "lower", timed=True),
        "hit_latency_us": Metric("us", "lower", timed=True),
        "page_wait_us": Metric("us", "lower", timed=True),
    }
    MIN_GUESTS: ClassVar[int] = 2
    NEEDS_PATCHES: ClassVar[bool] = False

    delay: Annotated[Duration, Field(le=10)] = 0.0
    settle: Annotated[Duration, Field(le=3600)] = 0.0
    probe: Annotated[Duration, Field(ge=0.01, le=3600)] = 1.0

    def apply(self, cluster: Cluster) -> None:
        pass

    def change(self, cluster: Cluster) -> None:
        if "delay" in self.model_fields_set:
            self._set_delay(cluster)

    @contextmanager
    def measuring(self, cluster: Cluster, counted: dict[str, int]) -> Iterator[None]:
        if self.delay:
            self._set_delay(cluster)
            time.sleep(self.settle)
        yield
        first, second, *_ = cluster.values()
        where, timeout = (second.address, str(_PORT)), _GRACE_S + 2 * self.probe
        server = second.submit(["exchange", "answer", *where])
        milliseconds = str(round(self.probe * 1000))
        counted |= parse(
            first.run(["exchange", "ask", *where, milliseconds], timeout=timeout).stdout
        )
        server.wait(timeout)

    @classmethod
    def metrics(cls, change: Counters, ops: int) -> dict[str, float]:
        means = {
            "link_rtt_us": ("link.elapsed_us", "link.exchanges"),
            "hit_latency_us": ("puma.single_wait_us", "puma.single_gets"),
            "page_wait_us": ("puma.get_wait_us", "puma.get_pages"),
        }
        return {name: change[us] / change[n] for name, (us, n) in means.items() if change.get(n)}

    def _set_delay(self, cluster: Cluster) -> None:
        # Half each way.  With its default limit, netem would drop packets as well.
        netem = f"netem delay {round(self.delay * 1e6 / 2)}us limit 100000"
        each = f"tc qdisc replace dev $link root {netem} || exit"
        for guest in cluster.values():
            guest.run(f"cd /sys/class/net && for link in {_DEVICES}; do {each}; done")
