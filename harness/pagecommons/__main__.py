"""Runs the tasks, as `python -m pagecommons`."""

from pagecommons.tasks import main

main()
