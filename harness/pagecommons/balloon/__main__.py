"""Runs the manager, as `python -m pagecommons.balloon`."""

from pagecommons.balloon.command import main

main()
