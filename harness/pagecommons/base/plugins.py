"""Finds the classes of a package in which each module adds one."""

import importlib
import pkgutil
from typing import Any


def discover(package: str, base: type) -> dict[str, Any]:
    """Return the subclass of `base` that each module of `package` defines, by module name."""
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        module = importlib.import_module(f"{package}.{entry.name}")
        for value in vars(module).values():
            defined_here = isinstance(value, type) and value.__module__ == module.__name__
            if defined_here and issubclass(value, base) and value is not base:
                found[entry.name.replace("_", "-")] = value
    return found
