"""Fixtures for tests in real guests.

A test fails if a guest dies during it, or a kernel reports a fault, whatever the test asserts.
One that provokes a fault claims it with `guest.take_faults()`; one that provokes a crash
ends its guests itself, with `machine.start`.
"""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from pagecommons import machine
from pagecommons.base import cache
from pagecommons.image import Image, build_image
from pagecommons.kernel import Kernel, build_kernel
from pagecommons.machine import TOPOLOGIES, Cluster, GuestError, GuestSpec

# The running clusters, by the folder of their consoles.
_clusters: dict[Path, Cluster] = {}
# The test or fixture whose code is running, last.
_callers: list[pytest.Item | pytest.FixtureRequest] = []


@pytest.fixture(scope="session")
def cache_in_use() -> Iterator[None]:
    with cache.in_use():
        yield


@pytest.fixture(scope="session")
def kernel(cache_in_use: None) -> Kernel:
    return build_kernel(os.environ.get("PAGECOMMONS_TEST_KERNEL") or "perf")


@pytest.fixture(scope="session")
def debug_kernel(cache_in_use: None) -> Kernel:
    return build_kernel("debug")


@pytest.fixture(scope="session")
def image(cache_in_use: None) -> Image:
    return build_image()


@pytest.fixture(scope="session")
def accelerator(kernel: Kernel) -> str:
    return _accelerator(kernel)


@pytest.fixture(scope="module")
def boot(
    kernel: Kernel, image: Image, accelerator: str, tmp_path_factory: pytest.TempPathFactory
) -> Callable[..., Cluster]:
    """Return a function that boots guests.  They end with the test or fixture that calls it.

    It takes GuestSpecs, or a topology and GuestSpec's other fields:
    `boot()`, `boot("pair", memory=128 * MIB)`, `boot(GuestSpec("a"), GuestSpec("b", cpus=2))`.
    """
    return partial(_start, kernel, image, accelerator, tmp_path_factory)


@pytest.fixture(scope="session")
def boot_debug(
    debug_kernel: Kernel, image: Image, tmp_path_factory: pytest.TempPathFactory
) -> Callable[..., Cluster]:
    """Like `boot`, but always on the debug kernel."""
    return partial(_start, debug_kernel, image, _accelerator(debug_kernel), tmp_path_factory)


def _accelerator(kernel: Kernel) -> str:
    return machine.choose_accelerator(os.environ.get("PAGECOMMONS_TEST_ACCEL") or "auto", kernel)


def _start(
    kernel: Kernel,
    image: Image,
    accelerator: str,
    tmp_path_factory: pytest.TempPathFactory,
    *guests: str | GuestSpec,
    **options: Any,
) -> Cluster:
    specs = []
    for guest in guests or ("single",):
        if isinstance(guest, GuestSpec):
            specs.append(guest)
        else:
            specs += [GuestSpec(name, **options) for name in TOPOLOGIES[guest]]
    stack = ExitStack()
    _callers[-1].addfinalizer(stack.close)
    logs = tmp_path_factory.mktemp("consoles")
    cluster = stack.enter_context(machine.start(specs, kernel, image, accelerator, logs))
    _clusters[logs] = cluster
    stack.callback(_clusters.pop, logs)
    return cluster


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(request: pytest.FixtureRequest) -> Generator[None, object, object]:
    _callers.append(request)
    try:
        return (yield)
    finally:
        _callers.pop()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, object, object]:
    """Blame a fault on the test during which it happened, even if the guests are shared."""
    _callers.append(item)
    try:
        result = yield
    except Exception as failure:
        for logs, cluster in _clusters.items():
            failure.add_note(f"The guests' consoles are in {logs}")
            try:
                cluster.check()
            except GuestError as fault:
                if str(fault) != str(failure):
                    failure.add_note(str(fault))
        raise
    finally:
        _callers.pop()
    for cluster in _clusters.values():
        cluster.check()
    return result
