"""A user's own workload file, on the built-in engine in a guest."""

import csv
import shutil

from pagecommons.base import project
from pagecommons.base.units import MIB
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


# `web` is warmed by a pass alone, and `hog` holds twice its limit.
BESIDE_A_HOG = """\
topology = "single"
repeats = 1
guests.guest = {memory = "128 MiB", swap = "64 MiB"}

[workloads.web]
kind = "filebench"
profile = "webserver"
size = "2 MiB"
variables.appendsize = "1 KiB"
may_fit_cache = true
warmup_passes = 1
duration = "1 s"

[workloads.hog]
kind = "command"
command = "dd if=/dev/urandom of=$RUNTIME/held bs=1M count=16; cat $RUNTIME/held >/dev/null"
memory_limit = "8 MiB"
"""


def test_a_pass_warms_every_file_and_swap_is_counted_by_cgroup(testbed, tmp_path):
    run, values = run_experiment(BESIDE_A_HOG, testbed, tmp_path)
    with next(run.glob("trials/**/series.csv")).open() as stream:
        read = [int(row[-1]) for row in csv.reader(stream) if "disk.web.read_bytes" in row]
    assert read[0] > 1.5 * MIB > 0.25 * MIB > read[-1] - read[0]
    assert values["guest", "hog.swap_mib"] >= 8
    assert values["guest", "hog.swap_ins_per_op"] >= 8 * MIB / 4096
    assert values["guest", "web.swap_mib"] == values["guest", "web.swap_ins_per_op"] == 0
