"""Several workloads at once, in two guests, with events; and workloads that go wrong."""

import csv
from collections import defaultdict

import pytest

from pagecommons.base.errors import PagecommonsError
from pagecommons.base.units import MIB
from support.experiments import run_experiment

# Three commands of known work.  `reader` has more data than its limit, and reads it from PUMA.
CROWDED = """\
repeats = 1
guests.borrower.memory = "128 MiB"
guests.lender.memory = "128 MiB"
systems.puma.strategy = "non-inclusive"

[workloads.reader]
kind = "command"
size = "16 MiB"
prepare_command = "head -c $SIZE /dev/urandom >file; md5sum file >sum"
command = "md5sum --check sum"
warmup_rounds = 1
memory_limit = "8 MiB"
stop_at = "4 s"

[workloads.direct]
kind = "command"
files = ["blocks"]
command = "dd if=blocks of=/dev/null bs=4K iflag=direct 2>&1; cat /proc/self/cgroup"
ops_pattern = '^(\\d+)\\+0 records in'
metrics.bytes = {pattern = '^(\\d+) bytes', unit = "B", better = "higher", timed = false}
start_at = "2 s"

[workloads.served]
kind = "command"
vm = "lender"
server_command = "echo $PORT >port; echo serving; exec sleep 1000"
ready_command = "test -s port"
command = "until test -e /tmp/event; do sleep 0.1; done"
check_command = "test $(cat /sys/kernel/config/puma/get_timeout_ms) = 5000"

[events.squeeze]
at = "1 s"
workloads.reader.memory_limit = "6 MiB"
systems.puma.get_timeout = "5 s"
guests.lender.run = ["touch /tmp/event"]
"""
ALONE = """\
topology = "single"
repeats = 1
guests.guest.memory = "96 MiB"
[workloads.command]
"""


def test_workloads_share_guests_and_keep_their_own_counts(testbed, tmp_path):
    (tmp_path / "blocks").write_bytes(b"x" * 4096 * 200)
    run, value = run_experiment(CROWDED, testbed, tmp_path)

    # The disk server's count is of `direct` alone, and that of its file's blocks, near enough.
    assert value["borrower", "direct.bytes"] == 4096 * 200
    assert 1 <= value["borrower", "direct.disk_reads_per_op"] < 1.1
    assert value["borrower", "reader.refaults_per_op"] > 2000
    assert value["borrower", "reader.memory_mib"] <= 8
    assert value["borrower", "hits_per_op"] > 0
    assert value["lender", "ops_per_s"] > 0
    trial = run / "trials/default/off/1"
    assert "0::/direct\n" in (trial / "direct.measure.out").read_text()
    assert "serving" in (trial / "served.server.out").read_text()

    series = defaultdict(list)
    with (trial / "series.csv").open() as stream:
        for row in csv.DictReader(stream):
            series[row["vm"], row["counter"]].append((float(row["time_s"]), int(row["value"])))
    # A busy host can make any of these late, but none early.
    (began, none), *_, (_, all_ops) = series["borrower", "workload.direct.ops"]
    assert (began > 1.5, none, all_ops) == (True, 0, 200)
    assert series["borrower", "workload.reader.ops"][-1][0] > 3.5
    assert series["borrower", "event.squeeze"][0][0] >= 1
    limits = [limit for _, limit in series["borrower", "cgroup.reader.memory.max"]]
    assert (limits[0], limits[-1]) == (8 * MIB, 6 * MIB)


@pytest.mark.parametrize(
    ("keys", "quoted"),
    [
        (
            'command = "touch stop; until test -e $RUNTIME/*.status; do sleep 0.1; done; exit 3"\n'
            'server_command = "until test -e stop; do sleep 0.1; done; echo out of cheese"\n'
            'ready_command = "true"',
            ["the command ended with status 3", "out of cheese", "ended before it was told to"],
        ),
        (
            'command = "true"\nserver_command = "echo no licence"\nready_command = "false"',
            ["no licence", "The server ended early"],
        ),
        (
            'command = "true"\n[events.never]\nat = "1 h"\nguests.guest.disk = "ssd"',
            ["is invalid", "before event 'never' at 3600 s"],
        ),
    ],
    ids=["server-dies", "server-never-answers", "event-too-late"],
)
def test_a_trial_that_goes_wrong_has_no_sample(testbed, tmp_path, keys, quoted):
    with pytest.raises(PagecommonsError) as caught:
        run_experiment(ALONE + keys, testbed, tmp_path)
    assert all(text in str(caught.value) for text in quoted), caught.value
    assert len((tmp_path / "run/samples.csv").read_text().splitlines()) == 1
