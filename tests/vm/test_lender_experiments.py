"""The experiments that watch a lender, at scale smoke."""

import pytest

from pagecommons.experiments import loader
from support.experiments import run_experiment


def smoke(name, variant, testbed, folder):
    experiment = loader.load(loader.find(name), "smoke").select(variant, "default", None)
    return run_experiment(experiment, testbed, folder)[1]


def test_a_lender_allocates_what_it_had_lent_without_swapping(testbed, tmp_path):
    values = smoke("puma-reclaim", "puma", testbed, tmp_path)

    assert values["borrower", "hits_per_op"] > 0
    assert values["lender", "lent_pct"] > 0
    assert values["lender", "alloc_latency_us"] > 0
    assert values["lender", "swap_out_pages"] == values["lender", "oom_kills"] == 0


@pytest.mark.thorough
def test_events_pause_a_lender_while_it_reads(testbed, tmp_path):
    values = smoke("puma-contention", "manual", testbed, tmp_path)

    assert values["borrower", "hits_per_op"] > 0
    assert values["lender", "ops_per_s"] > 0
    assert values["lender", "lent_pct"] > 0
