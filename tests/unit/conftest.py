"""Fixtures that several files of unit tests share."""

import pytest


@pytest.fixture(autouse=True)
def steady_host(monkeypatch):
    """Trials with made-up figures must not be set against this machine's real speed."""
    monkeypatch.setattr("pagecommons.experiments.pace.measure", lambda: 40.0)


@pytest.fixture(scope="session")
def browser():
    from support.browser import chromium

    with chromium() as opened:
        yield opened
