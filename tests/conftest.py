"""Tells `./invoke test` which kernels the selected tests need, and which tests need which."""

import os

import pytest

# So that a helper's failed assertion shows its values, as a test's does.
pytest.register_assert_rewrite("support")

_MARKED_FIXTURES = ("dd_cluster", "debug_kernel", "hostile_guest", "testbed")


def pytest_configure(config: pytest.Config) -> None:
    for name in _MARKED_FIXTURES:
        config.addinivalue_line("markers", f"{name}: given to each test that uses that fixture")
    config.addinivalue_line("markers", "debug_host: boots guests inside a debug host of its own")
    config.addinivalue_line("markers", "thorough: slow, so that only `test --thorough` runs it")
    config.addinivalue_line("markers", "unit: given to each test in tests/unit")


def pytest_itemcollected(item: pytest.Item) -> None:
    if item.path.parent.name == "unit":
        item.add_marker("unit")
    for name in _MARKED_FIXTURES:
        if name in getattr(item, "fixturenames", ()):
            item.add_marker(name)


def _flavours(items: list[pytest.Item]) -> list[str]:
    chosen = os.environ.get("PAGECOMMONS_TEST_KERNEL") or "perf"
    used = {name for item in items for name in getattr(item, "fixturenames", ())}
    flavours = {"kernel": chosen, "debug_kernel": "debug"}
    return [flavour for fixture, flavour in flavours.items() if fixture in used]


def pytest_report_collectionfinish(items: list[pytest.Item]) -> list[str]:
    in_guests = [item for item in items if item.path.parent.name == "vm"]
    # These compile modules within a time limit, which a whole kernel would exceed.
    compiling = [item for item in in_guests if "developer" in getattr(item, "fixturenames", ())]
    needs = {"kernels": _flavours(in_guests), "objects": _flavours(compiling)}
    return [f"{what} needed: {' '.join(flavours)}" for what, flavours in needs.items() if flavours]
