"""Unmapped page control and the cooperative balloon on two nodes, with the debug kernel."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.machine import GuestSpec
from support.giving_back import (
    CONTROL,
    COOPERATIVE,
    LRU_GEN,
    RATIO,
    aim_balloon,
    balloon_mib,
    inflate,
    refusal,
    reset,
    stats,
    within_limit,
)
from support.guests import eventually
from support.lending import PAGES_PER_MIB, cache, resident

FILES = NEAR, FAR = "/data/file-near", "/data/file-far"
EACH_MIB = 8
COUNTER = "/sys/kernel/mm/unmapped/balloon_pages"
# set_mempolicy(MPOL_BIND)
BIND = '$mask = pack "Q", 1 << shift; syscall(238, 2, $mask, 64) == 0 or die $!; exec @ARGV'


@pytest.fixture(scope="module")
def booted(boot_debug):
    guest = boot_debug(GuestSpec("guest", 640 * MIB, append="numa=fake=2", balloon=True))["guest"]
    assert guest.read("/sys/devices/system/node/has_memory") == "0-1\n"
    return guest


@pytest.fixture(params=["n", "y"], ids=["classic", "mglru"])
def guest(booted, request):
    """With one file cached on each node."""
    inflate(booted, 0)
    reset(booted)
    booted.write(LRU_GEN, request.param)
    for node, path in enumerate(FILES):
        booted.run(
            f"truncate -s {EACH_MIB}M {path} && perl -e '{BIND}' {node} cat {path} >/dev/null"
        )
        assert resident(booted, path) == EACH_MIB * PAGES_PER_MIB
    return booted


def test_control_trims_each_node(guest):
    guest.run(f"echo 0 >{RATIO}; echo 1 >{CONTROL}")
    assert all(within_limit(guest, path) for path in FILES)
    assert stats(guest)["control_pages"] >= 2 * (EACH_MIB - 2) * PAGES_PER_MIB


def test_the_balloon_takes_the_cache_of_each_node_and_then_slab(guest):
    guest.run(f"echo 0 >{RATIO}; echo 1 >{COOPERATIVE}")
    before = stats(guest)
    inflate(guest, 32)
    assert all(resident(guest, path) <= 2 * PAGES_PER_MIB for path in FILES)
    assert stats(guest)["balloon_slab_objects"] > before["balloon_slab_objects"]


def test_the_driver_can_be_unbound_while_it_inflates(booted):
    guest, driver = booted, "/sys/bus/virtio/drivers/virtio_balloon"
    inflate(guest, 0)
    reset(guest)
    guest.write(COOPERATIVE, "1")
    cache(guest, NEAR, 24)
    before = stats(guest)
    job = guest.start(
        f"set -e; cd {driver}; device=$(echo virtio*); read -r old <{COUNTER}; new=$old;"
        f"while [ $new = $old ]; do read -r new <{COUNTER}; done;"
        "echo $device >unbind; echo $device >bind"
    )
    aim_balloon(guest, 16)
    job.wait(180)
    assert eventually(lambda: balloon_mib(guest) == 16, 180)
    assert stats(guest)["balloon_pages"] - before["balloon_pages"] >= 16 * PAGES_PER_MIB


def test_node_reclaim_s_ratio_is_refused_with_its_range_too(booted):
    assert "vm.min_unmapped_ratio must be from 0 to 100" in refusal(booted, RATIO, -1)
