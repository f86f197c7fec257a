"""Throughput, latency and progress, from the times of single operations."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

from pagecommons.base.metric import Metric

PERCENTILES = (50, 90, 99)

THROUGHPUT: Mapping[str, Metric] = {"ops_per_s": Metric("ops/s", "higher", timed=True)}
TIME_US = Metric("us", "lower", timed=True)
LATENCY: Mapping[str, Metric] = {
    "latency_us": TIME_US,
    **{f"latency_p{rank}_us": TIME_US for rank in PERCENTILES},
}


def percentile(values: Sequence[float], rank: float) -> float:
    """Return the smallest value that `rank` percent of the values do not exceed."""
    return sorted(values)[max(math.ceil(len(values) * rank / 100), 1) - 1]


def latencies(microseconds: Sequence[float]) -> dict[str, float]:
    """Return the metrics of LATENCY."""
    ranked = {f"latency_p{rank}_us": percentile(microseconds, rank) for rank in PERCENTILES}
    return {"latency_us": statistics.fmean(microseconds), **ranked}


def percentiles(histogram: Iterable[tuple[float, int]]) -> dict[str, float]:
    """Return the percentiles of LATENCY, from each bucket's upper bound in us and its count."""
    buckets = sorted(bucket for bucket in histogram if bucket[1])
    totals = list(accumulate(count for _, count in buckets))
    return {
        f"latency_p{rank}_us": next(
            bound
            for (bound, _), total in zip(buckets, totals, strict=True)
            if 100 * total >= rank * totals[-1]
        )
        for rank in PERCENTILES
    }


def progress(finished: Iterable[tuple[float, int]]) -> list[tuple[float, int]]:
    """Return `Outcome.progress`, at most a point a second, from (seconds, operations just done)."""
    counts: Counter[int] = Counter()
    latest: dict[int, float] = {}
    for seconds, ops in sorted(finished):
        counts[math.ceil(seconds)] += ops
        latest[math.ceil(seconds)] = seconds
    return list(zip(latest.values(), accumulate(counts.values()), strict=True))
