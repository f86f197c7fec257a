"""Tiny experiments in which a guest gives memory back."""

from support.experiments import run_experiment

FILE = """\
topology = "single"
repeats = 1
guests.guest = {memory = "256 MiB", balloon = true}
systems.guest-memory = {}

[workloads.mixed]
anonymous = "8 MiB"
mapped = "2 MiB"
unmapped = "1 MiB"
stale = "96 MiB"
warmup = "0.1 s"
duration = "5 s"

[variants.only]
"""
# Waits for the balloon, however slow the machine.
AWAIT = "timeout 120 sh -c 'until grep -qx balloon_inflate.16384 /proc/vmstat; do sleep 0.2; done'"
INFLATE = f"""\
systems.balloon = {{cooperative = true, interval = "100 ms"}}
events.inflate = {{at = "0 s", systems.balloon.budget = "192 MiB", guests.guest.run = ["{AWAIT}"]}}
"""
READ = """\
topology = "single"
repeats = 1
guests.guest = {memory = "256 MiB", balloon = true}
workloads.reread = {size = "96 MiB", may_fit_cache = true}
systems.guest-memory = {}
systems.unmapped = {}
"""


def values_of(text, testbed, folder):
    run, values = run_experiment(text, testbed, folder)
    return run, {metric: value for (_, metric), value in values.items()}


def test_the_manager_inflates_a_balloon_that_takes_cache(testbed, tmp_path):
    run, value = values_of(FILE + INFLATE, testbed, tmp_path)

    assert value["balloon_mib"] == value["inflated_pages"] / 256 == 64
    assert value["balloon_pages"] / 256 >= 56
    assert 32 < value["guest_rss_mib"] < 256 - 32
    assert "guest" in (run / "trials/default/only/1/balloon.log").read_text()


def test_the_loop_on_memory_reclaim_takes_stale_cache(testbed, tmp_path):
    _, value = values_of(FILE + "systems.memory-reclaim = {}", testbed, tmp_path)

    assert value["reclaim_pages"] / 256 >= 80


def test_control_keeps_a_reading_guest_small(testbed, tmp_path):
    _, value = values_of(READ, testbed, tmp_path)

    assert value["control_pages"] / 256 >= 80
    assert value["unmapped_cache_pct"] < 10
