"""memcached, under memcaslap: nine gets for each set.  Its data is anonymous memory."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size
from pagecommons.base.units import KIB, MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, Application, RunTime, seeded
from pagecommons.workloads.parts.server import Server
from pagecommons.workloads.workload import Outcome, Stage, failure

_SLOWEST_OPS_PER_S = 50
_NUMBER = "([0-9]{1,18})"
_SECOND = re.compile(rf"^Total Statistics\n.*\n.*\nGlobal +{_NUMBER} +{_NUMBER} ", re.MULTILINE)
# Bucket N of the table holds the times up to 2^N us, and each row starts with its first N.
_TOTAL = re.compile(
    rf"^Total Statistics \(\d+ events\)\n.*\n.*\n +Avg: +{_NUMBER}\n.*\n.*\n"
    r" +Log2 Dist:\n((?: +[0-9]{1,2}:(?: +[0-9]{1,18})+\n)+)",
    re.MULTILINE,
)
_COUNTER = re.compile(rf"^(\w+): {_NUMBER}$", re.MULTILINE)
_SUMMARY = re.compile(rf"^Run time: ([0-9]{{1,9}}\.[0-9])s Ops: {_NUMBER} .*/s$", re.MULTILINE)


class Memcached(Application):
    """An operation is a get or a set.  The server is full before the measurement."""

    METRICS: ClassVar[Mapping[str, Metric]] = {
        **timing.THROUGHPUT,
        **timing.LATENCY,
        "get_miss_pct": Metric("%", "lower"),
    }

    size: Annotated[Size, Field(ge=4 * MIB)]
    duration: Annotated[RunTime, Field(ge=1)]
    value_size: Annotated[Size, Field(ge=32, le=256 * KIB)] = KIB
    clients: Annotated[int, Field(ge=1, le=512)] = 4
    may_fit_cache: bool = True

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("memcached", "libmemcached-tools")

    @property
    def data_size(self) -> int:
        return 0

    @property
    def working_set(self) -> int:
        """No files, but memory that the cache of a workload beside it cannot have."""
        return self.size

    @property
    def starts_cold(self) -> bool:
        return False

    def start(self, stage: Stage) -> None:
        self._server(stage).start()

    def warm(self, stage: Stage) -> None:
        items, only_sets = self.size // self.value_size, f"{stage.runtime}/only-sets"
        lines = (
            f"key\\n64 64 1\\nvalue\\n{self.value_size} {self.value_size} 1\\ncmd\\n0 1\\n1 0\\n"
        )
        fill = f"{self._client(stage, 2 * stage.seed)} --cfg_cmd={only_sets} -x {items}"
        timeout = GRACE_S + items / _SLOWEST_OPS_PER_S
        stage.script("warm", [f"printf '{lines}' >{only_sets}", fill], timeout, "memcaslap")

    def run(self, stage: Stage) -> str:
        options = f"-X {self.value_size} --verify=1 --stat_freq=1s --time={round(self.duration)}s"
        command = f"{self._client(stage, 2 * stage.seed + 1)} {options}"
        return stage.script("measure", [command], GRACE_S + self.duration, "memcaslap")

    def parse(self, output: str) -> Outcome:
        summary, total = _SUMMARY.search(output), _TOTAL.search(output)
        counters = {name: int(value) for name, value in _COUNTER.findall(output)}
        if not (summary and total and {"get_misses", "verify_failed"} <= counters.keys()):
            raise failure("memcaslap printed no whole result", output)
        seconds, ops = float(summary[1]), int(summary[2])
        histogram = [
            (2.0 ** (int(first) + column), int(count))
            for first, _, counts in (row.partition(":") for row in total[2].splitlines())
            for column, count in enumerate(counts.split()[:4])
        ]
        if seconds < 0.95 * round(self.duration):
            raise failure(f"memcaslap stopped after {seconds:g} s of {self.duration:g}", output)
        if not (ops and counters.get("cmd_get") and any(count for _, count in histogram)):
            raise failure("memcaslap read nothing", output)
        if counters["verify_failed"]:
            raise failure("memcached returned values that it was not given", output)
        metrics = {
            "ops_per_s": ops / seconds,
            "latency_us": float(total[1]),
            **timing.percentiles(histogram),
            "get_miss_pct": 100 * counters["get_misses"] / counters["cmd_get"],
        }
        earlier = [(float(at), int(n)) for at, n in _SECOND.findall(output) if int(at) < seconds]
        return Outcome(ops, metrics, [*earlier, (seconds, ops)])

    def stop(self, stage: Stage) -> None:
        self._server(stage).stop()

    def _client(self, stage: Stage, seed: int) -> str:
        return f"{seeded(seed)} memcaslap -s 127.0.0.1:{stage.port} -T 1 -c {self.clients}"

    def _server(self, stage: Stage) -> Server:
        options = f"--listen=127.0.0.1 --port={stage.port} --memory-limit={self.size // MIB}"
        probe = f"memcping --servers=127.0.0.1:{stage.port}"
        return Server(stage, "memcached", ["memcached", "--threads=1", *options.split()], probe)
