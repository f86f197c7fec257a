"""Policy P and Cacol in one experiment, as `bench` runs and measures them."""

from support.experiments import run_experiment

FILE = """
topology = "host"
repeats = 1
guests.guest1 = {memory = "128 MiB", shared_base = true}
guests.guest2 = {memory = "128 MiB", shared_base = true}
systems = {basecache = {}, cacol = {}, duplication = {retained = true}}
"""
WORKLOAD = """
[workloads.{vm}]
kind = "twosets"
vm = "{vm}"
base_size = "8 MiB"
private_size = "2 MiB"
may_fit_cache = true
duration = "2 s"
"""
GUESTS = ("guest1", "guest2")


def test_guests_share_the_host_s_one_copy_of_their_base(host_testbed, tmp_path):
    text = FILE + "".join(WORKLOAD.format(vm=vm) for vm in GUESTS)
    _, value = run_experiment(text, host_testbed, tmp_path)
    # A copy in either guest would make it 2.  The warm-up's readahead leaves up to 3 MiB there,
    # of which a slow machine reads, and so drops, little.
    assert 1 <= value["host", "base_copies"] < 1.5
    assert value["host", "cacol_hit_pct"] > 80
    assert value["host", "host_miss_pct"] < 20
    assert 0 < value["host", "metadata_pct"] < 0.1
    for vm in GUESTS:
        assert value[vm, "bypassed_bytes_per_op"] > 16 << 10
        assert 2 <= value[vm, "guest_cached_mib"] < 5
        assert value[vm, "retained_pct"] > 70
