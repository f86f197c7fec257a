"""Runs the balloon manager beside a test, on a host whose state the test writes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from pagecommons.balloon import config, manager
from pagecommons.base import textfile

LIMIT_S = 90


def write_host(folder, available_mib, pressure=0.0):
    meminfo = f"MemTotal:       16000000 kB\nMemAvailable:   {available_mib * 1024:8} kB\n"
    textfile.replace(folder / "meminfo", meminfo)
    lines = (
        f"{kind} avg10={pressure:.2f} avg60=0.00 avg300=0.00 total=0\n" for kind in ("some", "full")
    )
    textfile.replace(folder / "pressure", "".join(lines))


def write_config(folder, host, guests, top=""):
    """`guests` gives each name's socket, floor in MiB and weight.  All waits are short."""
    text = f'interval = "100 ms"\nsettle = "300 ms"\nhold = "300 ms"\n{top}\n'
    text += f'[host]\nmeminfo = "meminfo"\npressure = "pressure"\n{host}\n'
    for name, (qmp, floor, weight) in guests.items():
        text += f'[guests.{name}]\nqmp = "{qmp}"\nfloor = "{floor} MiB"\nweight = {weight}\n'
    (path := folder / "balloon.toml").write_text(text)
    return path


class Running:
    """A manager's log so far."""

    def __init__(self):
        self.lines = []
        self.future = None

    def said(self, *parts):
        return [line for line in self.lines if all(part in line for part in parts)]

    def until(self, condition):
        deadline = time.monotonic() + LIMIT_S
        while not condition():
            assert not self.future.done(), self.future.result()
            assert time.monotonic() < deadline, "it did not happen; the log is in the output"
            time.sleep(0.05)

    def until_said(self, *parts, times=1):
        self.until(lambda: len(self.said(*parts)) >= times)


@contextmanager
def managing(path, dry_run=False):
    running, stop = Running(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running.future = pool.submit(
            manager.run, config.load(path), dry_run=dry_run, log=running.lines.append, stop=stop
        )
        try:
            yield running
        finally:
            stop.set()
            print(*running.lines, sep="\n")
        running.future.result()
