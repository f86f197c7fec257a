"""Fixtures that several files of unit tests share."""

import pytest


@pytest.fixture(scope="session")
def browser():
    from support.browser import chromium

    with chromium() as opened:
        yield opened
