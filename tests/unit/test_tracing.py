"""The sums of `bench --trace`."""

import pytest

from pagecommons.base.units import MIB
from pagecommons.experiments import tracing


@pytest.mark.parametrize(
    ("total", "available", "size"), [(128, 100, 4), (128, 8, 1), (16384, 16000, 8)]
)
def test_the_buffer_leaves_a_guest_its_memory(total, available, size):
    meminfo = f"MemTotal:  {total * 1024} kB\nMemFree: 1 kB\nMemAvailable: {available * 1024} kB\n"
    assert tracing.buffer_size(meminfo) == size * MIB


def test_a_profile_sums_the_addresses_of_each_symbol():
    samples = "1 schedule\n3 puma_seal\t[puma]\n4 puma_seal\t[puma]\n2 [user]\n5 [lost]\n"
    heading, _, *rows = tracing.render_profile(samples).splitlines()
    assert heading == "# 10 samples at 199 Hz a CPU, 5 lost"
    assert [row.split(maxsplit=2) for row in rows] == [
        ["70.00%", "7", "puma_seal [puma]"],
        ["20.00%", "2", "[user]"],
        ["10.00%", "1", "schedule"],
    ]


def test_a_measurement_too_short_for_a_sample():
    assert tracing.render_profile("0 [user]\n0 [lost]\n").startswith("# 0 samples")
