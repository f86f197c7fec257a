"""A user's own workload file, on the built-in engine in a guest."""

import csv
import shutil

from pagecommons.base import project
from support.experiments import run_experiment

# The limit makes it read from the disk, and check, what it wrote.
MINE = """\
topology = "single"
repeats = 1
guests.guest.memory = "96 MiB"

[workloads.filebench]
file = "mine.f"
variables.count = 2000
memory_limit = "8 MiB"
warmup = "0.5 s"
"""


def test_a_users_file(testbed, tmp_path):
    shutil.copy(project.root() / "tests/unit/filebench/mine.f", tmp_path)
    run, values = run_experiment(MINE, testbed, tmp_path)
    shares = [value for (_, name), value in values.items() if name.endswith("file_pct")]
    assert len(shares) == 7 and min(shares) > 0
    assert values["guest", "disk_reads_per_op"] > 0
    with next(run.glob("trials/**/series.csv")).open() as stream:
        counts = [int(row[-1]) for row in csv.reader(stream) if "workload.filebench.ops" in row]
    assert counts == sorted(counts) and counts[-1] > counts[0]
