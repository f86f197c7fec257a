"""Fixtures for tests in real guests.

A test fails if a guest dies during it, or a kernel reports a fault, whatever the test asserts.
One that provokes a fault claims it with `guest.take_faults()`; one that provokes a crash
ends its guests itself, with `machine.start`.
"""

import os
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from pagecommons import machine
from pagecommons.base import cache
from pagecommons.experiments.testbed import Testbed
from pagecommons.image import Image, build_image
from pagecommons.kernel import Kernel, build_kernel
from pagecommons.machine import HOST, Cluster, Guest, GuestError, GuestSpec, topology_specs
from pagecommons.machine.accelerator import nesting_problem
from support import doubledecker
from support.batch import together
from support.injection import Injector
from support.shared_guest import SharedGuest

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


@pytest.fixture(scope="session")
def testbed(kernel: Kernel, image: Image, accelerator: str) -> Testbed:
    return Testbed(kernel, image, accelerator)


@pytest.fixture(scope="session")
def host_testbed(testbed: Testbed) -> Testbed:
    """For an experiment of topology `host`."""
    return replace(testbed, accelerator=_for_a_host(testbed.accelerator))


@pytest.fixture(scope="module")
def boot(
    kernel: Kernel, image: Image, accelerator: str, tmp_path_factory: pytest.TempPathFactory
) -> Callable[..., Cluster]:
    """Return a function that boots guests.  They end with the test or fixture that calls it.

    It takes GuestSpecs, or a topology and GuestSpec's other fields:
    `boot()`, `boot("pair", memory=128 * MIB)`, `boot(GuestSpec("a"), GuestSpec("b", cpus=2))`.
    A guest named `host` runs the others: `boot("host", nodes=1, memory=128 * MIB)`, where the
    fields are the inner guests', or `boot(GuestSpec("host", GIB), GuestSpec("guest1"))`.
    """
    return partial(_start, kernel, image, accelerator, tmp_path_factory)


@pytest.fixture(scope="session")
def boot_debug(
    debug_kernel: Kernel, image: Image, tmp_path_factory: pytest.TempPathFactory
) -> Callable[..., Cluster]:
    """Like `boot`, but always on the debug kernel."""
    return partial(_start, debug_kernel, image, _accelerator(debug_kernel), tmp_path_factory)


@pytest.fixture(scope="session")
def shared_guest(
    debug_kernel: Kernel, image: Image, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[SharedGuest]:
    # memmap= makes /dev/pmem0, for DAX.
    specs = [GuestSpec("guest", cpus=2, append="memmap=32M!256M")]
    accelerator = _accelerator(debug_kernel)
    shared = SharedGuest(
        partial(_watched, specs, debug_kernel, image, accelerator, tmp_path_factory)
    )
    yield shared
    shared.end()


@pytest.fixture
def hostile_guest(shared_guest: SharedGuest, request: pytest.FixtureRequest) -> Iterator[Guest]:
    """The one debug guest of the session, with the hostile backend freshly loaded and switched on.

    /data is empty, and of the kind that the test's parameter `filesystem` names; tests run
    grouped by it.  Without that parameter it is ext4, unless the test has `use_filesystem`.
    A test undoes its other changes, but for those to guards, pause points and /data.
    """
    guest = shared_guest.take()
    try:
        name = _filesystem(request.node)
        if name or "use_filesystem" not in request.fixturenames:
            shared_guest.use_filesystem(name or "ext4")
    except GuestError:
        shared_guest.end()
        raise
    yield guest
    shared_guest.give_back()


@pytest.fixture
def use_filesystem(shared_guest: SharedGuest, hostile_guest: Guest) -> Callable[..., None]:
    """Return a function of (name, mkfs_options, mount_options) that chooses /data's kind."""
    return shared_guest.use_filesystem


@pytest.fixture
def guest(hostile_guest: Guest) -> Iterator[Guest]:
    """`hostile_guest`, with the test's commands sent in batches.  A module may define its own."""
    with together(hostile_guest):
        yield hostile_guest


@pytest.fixture
def fail(guest: Guest, debug_kernel: Kernel) -> Injector:
    return Injector(guest, debug_kernel)


@pytest.fixture(scope="session")
def dd_cluster(
    kernel: Kernel,
    debug_kernel: Kernel,
    image: Image,
    accelerator: str,
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[Cluster]:
    """A host with both of DoubleDecker's stores, a debug guest1 and a perf guest2."""
    with _watched(doubledecker.specs(), kernel, image, accelerator, tmp_path_factory) as cluster:
        doubledecker.set_up(cluster)
        yield cluster


@pytest.fixture
def dd_guest(dd_cluster: Cluster) -> Iterator[Guest]:
    """guest1, whose files and cgroups go with the test."""
    yield dd_cluster["guest1"]
    doubledecker.tidy(dd_cluster["guest1"])


@pytest.fixture
def dd_fast_guest(dd_cluster: Cluster) -> Iterator[Guest]:
    """guest2 likewise, for a test that fills a store."""
    guest = dd_cluster["guest2"]
    doubledecker.await_host(guest)
    yield guest
    doubledecker.tidy(guest)


def _filesystem(item: pytest.Item) -> str:
    return item.callspec.params.get("filesystem", "") if hasattr(item, "callspec") else ""


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Run the tests that share guests last, in an order that seldom reformats."""

    def order(item: pytest.Item) -> tuple[bool, bool, str]:
        fixtures = getattr(item, "fixturenames", ())
        shares = "hostile_guest" in fixtures
        return shares, "dd_cluster" in fixtures, _filesystem(item) if shares else ""

    items.sort(key=order)


def _accelerator(kernel: Kernel) -> str:
    return machine.choose_accelerator(os.environ.get("PAGECOMMONS_TEST_ACCEL") or "auto", kernel)


def _for_a_host(accelerator: str) -> str:
    return "tcg" if nesting_problem() else accelerator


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
            specs += topology_specs(guest, **options)
    stack = ExitStack()
    _callers[-1].addfinalizer(stack.close)
    return stack.enter_context(_watched(specs, kernel, image, accelerator, tmp_path_factory))


@contextmanager
def _watched(
    specs: list[GuestSpec],
    kernel: Kernel,
    image: Image,
    accelerator: str,
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[Cluster]:
    logs = tmp_path_factory.mktemp("consoles")
    if any(spec.name == HOST for spec in specs):
        accelerator = _for_a_host(accelerator)
    with machine.start(specs, kernel, image, accelerator, logs) as cluster:
        _clusters[logs] = cluster
        try:
            yield cluster
        finally:
            del _clusters[logs]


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
