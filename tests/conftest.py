"""Tells `./invoke test` which kernels the selected tests need, and which tests need which."""

import os

import pytest

# So that a helper's failed assertion shows its values, as a test's does.
pytest.register_assert_rewrite("support")

_MARKED_FIXTURES = ("debug_kernel", "hostile_guest", "testbed")


def pytest_configure(config: pytest.Config) -> None:
    for name in _MARKED_FIXTURES:
        config.addinivalue_line("markers", f"{name}: given to each test that uses that fixture")


def pytest_itemcollected(item: pytest.Item) -> None:
    for name in _MARKED_FIXTURES:
        if name in getattr(item, "fixturenames", ()):
            item.add_marker(name)


def pytest_report_collectionfinish(items: list[pytest.Item]) -> list[str]:
    chosen = os.environ.get("PAGECOMMONS_TEST_KERNEL") or "perf"
    in_guests = (item for item in items if item.path.parent.name == "vm")
    used = {name for item in in_guests for name in getattr(item, "fixturenames", ())}
    flavours = {"kernel": chosen, "debug_kernel": "debug"}
    needed = [flavour for fixture, flavour in flavours.items() if fixture in used]
    return [f"kernels needed: {' '.join(needed)}"] if needed else []
