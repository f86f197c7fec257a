"""Cases that only `./invoke test --thorough` runs."""

import pytest


def thorough(*values):
    """Return the values as cases for `parametrize`, each with that mark."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]
