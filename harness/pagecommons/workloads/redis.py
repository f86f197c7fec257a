"""Redis, under redis-benchmark: gets and sets of uniformly random keys, in anonymous memory."""

import hashlib
import random
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from pagecommons.base.metric import Metric
from pagecommons.base.settings import Size
from pagecommons.base.units import KIB, MIB
from pagecommons.workloads.parts import timing
from pagecommons.workloads.parts.application import GRACE_S, WarmUpTime, seeded
from pagecommons.workloads.parts.rounds import Done, Rounds, Task
from pagecommons.workloads.parts.server import Server
from pagecommons.workloads.workload import Outcome, Stage, failure

# About what a key and its place in the table add to a value.
_KEY_BYTES = 100
_STAMP_BYTES = 40
_COMPLETED = re.compile(r"^ +([0-9]{1,18}) requests completed in ", re.MULTILINE)
_STEP = re.compile(r"% <= ([0-9]{1,9}\.[0-9]+) milliseconds \(cumulative count ([0-9]{1,18})\)")
_MEAN = re.compile(r"^ +avg +min .*\n +([0-9]{1,9}\.[0-9]+) ", re.MULTILINE)

# A value starts with the SHA-1 of its key and its rest, or is the one that redis-benchmark sets.
_AUDIT = """local wrong, benchmarks = 0, redis.call('GET', 'key:__rand_int__')
for number = 0, ARGV[1] - 1 do
    local key = string.format('key:%012d', number)
    local value = redis.call('GET', key)
    local stamped = value and value:sub(1, 40) == redis.sha1hex(key .. value:sub(41))
    if not stamped and value ~= benchmarks then wrong = wrong + 1 end
end
return 'wrong_values:' .. wrong"""


class Redis(Rounds):
    """An operation is a request.  A round is a batch of gets, then one of sets."""

    METRICS: ClassVar[Mapping[str, Metric]] = {**timing.THROUGHPUT, **timing.LATENCY}
    TOOL: ClassVar[str] = "redis-benchmark"
    UNSAID: ClassVar[tuple[str, ...]] = ("warmup",)

    size: Annotated[Size, Field(ge=MIB)]
    value_size: Annotated[Size, Field(ge=64, le=256 * KIB)] = 1000
    clients: Annotated[int, Field(ge=1, le=512)] = 4
    requests: Annotated[int, Field(ge=100, le=10**9)] = 10000
    read_pct: Annotated[int, Field(ge=0, le=100)] = 90
    warmup: WarmUpTime = 0.0
    # The file is read once, as the server starts.
    may_fit_cache: bool = True

    @property
    def needed_packages(self) -> Sequence[str]:
        return ("redis-server",)

    @property
    def data_size(self) -> int:
        return self.size

    @property
    def data_key(self) -> str:
        return f"{self._keys} {self.value_size}"

    @property
    def starts_cold(self) -> bool:
        return super().starts_cold and not self.warmup

    def supply(self, folder: Path, seed: int) -> None:
        """Write the snapshot that the server loads: RDB version 9, with no checksum."""
        generator = random.Random(seed)
        with (folder / "dump.rdb").open("wb") as stream:
            stream.write(b"REDIS0009\xfe\x00")
            for number in range(self._keys):
                key, rest = (
                    b"key:%012d" % number,
                    generator.randbytes(self.value_size - _STAMP_BYTES),
                )
                stamp = hashlib.sha1(key + rest, usedforsecurity=False).hexdigest().encode()
                stream.write(b"\x00" + _string(key) + _string(stamp + rest))
            stream.write(b"\xff" + bytes(8))
        (folder / "dump.rdb").chmod(0o644)

    def start(self, stage: Stage) -> None:
        self._server(stage).start()

    def warm(self, stage: Stage) -> None:
        self.warm_for(stage, self.warmup)

    def tasks(self, stage: Stage) -> Sequence[Task]:
        gets = self.requests * self.read_pct // 100
        options = f"-s {_socket(stage)} -c {self.clients} -r {self._keys} -d {self.value_size}"
        return [
            Task(
                name,
                f"{seeded(f'$(({stage.seed << 21} + 2 * round + {index}))')} "
                f"redis-benchmark {options} -t {name} -n {count}",
                count,
            )
            for index, (name, count) in enumerate(
                {"get": gets, "set": self.requests - gets}.items()
            )
            if count
        ]

    def outcome(self, done: Sequence[Done]) -> Outcome:
        histogram, milliseconds = [], 0.0
        for task in done:
            count, mean = _COMPLETED.search(task.output), _MEAN.search(task.output)
            steps = sorted({(float(ms), int(n)) for ms, n in _STEP.findall(task.output)})
            if not (count and mean and steps and steps[-1][1] and int(count[1]) >= task.ops):
                raise failure("redis-benchmark printed no whole result", task.output)
            milliseconds += float(mean[1]) * task.ops
            counted = 0
            for bound, so_far in steps:
                histogram.append((1000 * bound, max(so_far - counted, 0)))
                counted = max(counted, so_far)
        whole = super().outcome(done)
        latency = {"latency_us": 1000 * milliseconds / whole.ops, **timing.percentiles(histogram)}
        return replace(whole, metrics={**whole.metrics, **latency})

    def verify(self, stage: Stage, output: str) -> None:
        client = f"redis-cli -s {_socket(stage)}"
        steps = [
            f"{client} info stats | grep keyspace_misses",
            # With no range of keys, this leaves its value under the key that _AUDIT compares with.
            f"redis-benchmark -s {_socket(stage)} -d {self.value_size} -t set -n 1 >/dev/null",
            f"{client} eval {shlex.quote(_AUDIT)} 0 {self._keys}",
        ]
        said = stage.script("verify", steps, GRACE_S + self.round_timeout, "redis-cli")
        if not {"keyspace_misses:0", "wrong_values:0"} <= set(said.split()):
            raise failure("Redis lacks keys, or holds values that it was not given", said)

    def stop(self, stage: Stage) -> None:
        self._server(stage).stop()

    @property
    def _keys(self) -> int:
        return self.size // (self.value_size + _KEY_BYTES)

    def _server(self, stage: Stage) -> Server:
        argv = ["redis-server", "--port", "0", "--unixsocket", _socket(stage), "--save", ""]
        probe = f'[ "$(redis-cli -s {_socket(stage)} ping)" = PONG ]'
        return Server(stage, "Redis", [*argv, "--dir", stage.folder], probe)


def _socket(stage: Stage) -> str:
    return f"{stage.runtime}/redis.sock"


def _string(data: bytes) -> bytes:
    return b"\x80" + len(data).to_bytes(4, "big") + data
