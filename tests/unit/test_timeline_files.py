"""Experiment files with several workloads and with events."""

import json
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.base.units import MIB
from pagecommons.experiments import loader
from pagecommons.results import table

CROWDED = """\
guests.borrower.memory = "128 MiB"

[workloads.cache]
kind = "redis"
size = "0.25 x RAM"
memory_limit = "0.5 x RAM"

[workloads.own]
kind = "fio"
vm = "lender"
file_size = "1 GiB"
start_at = "5 s"
stop_at = "12.5 s"

[variants.alone]

[variants.crowded]
guests.borrower.memory = "256 MiB"
systems.puma.strategy = "exclusive"
workloads.gzip.size = "2 x RAM"
events.late = {at = "9 s", systems.puma.lend_limit = "0.5 x lender"}
events.early = {at = "1 s", workloads.gzip.memory_limit = "32 MiB", guests.lender.disk = "ssd"}

[[targets]]
variant = "crowded"
metric = "cache.disk_reads_per_op"
at_most = 1

[[targets]]
variant = "crowded"
vm = "lender"
metric = "disk_reads_per_op"
at_most = 2
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", "quick")

    return load


def test_a_guest_that_is_shared_in_one_variant_is_divided_in_all(load):
    alone, crowded = load(CROWDED).setups
    placed = [(each.name, each.volume, each.has_cgroup) for each in crowded.workloads]
    assert placed == [("cache", 1, True), ("own", 0, False), ("gzip", 2, True)]
    assert alone.workload.volume == 1
    assert "cache.ops_per_s" in alone.metrics()
    assert {"cache.ops_per_s", "gzip.memory_mib", "hit_pct"} <= crowded.metrics().keys()
    assert "ops_per_s" in crowded.metrics("lender")
    borrower, lender = crowded.specs()
    assert (len(borrower.disk.volumes), lender.disk.volumes) == (2, ())


def test_data_follows_the_baseline_s_memory_and_a_limit_its_own(load):
    alone, crowded = load(CROWDED).setups
    assert alone.workload.settings == crowded.workload.settings
    assert crowded.workloads[2].settings.size == 256 * MIB
    assert [setup.workload.memory_limit for setup in (alone, crowded)] == [64 * MIB, 128 * MIB]


def test_times(load):
    alone, crowded = load(CROWDED).setups
    own = alone.workloads[1]
    assert (own.start_at, own.settings.duration) == (5, 7.5)
    assert crowded.record()["events"] == {
        "early": {
            "at": 1,
            "guests": {"lender": {"disk": "ssd"}},
            "workloads": {"gzip": {"memory_limit": 32 * MIB}},
            "systems": {},
        },
        "late": {
            "at": 9,
            "guests": {},
            "workloads": {},
            "systems": {"puma": {"lend_limit": 256 * MIB}},
        },
    }
    assert [event.name for event in crowded.events] == ["early", "late"]


def test_a_target_names_its_guest(load):
    targets = load(CROWDED).record()["targets"]
    assert [table.describe_target(target) for target in targets] == [
        "crowded, borrower: cache.disk_reads_per_op <= 1",
        "crowded, lender: disk_reads_per_op <= 2",
    ]


def test_only_the_chosen_workloads_packages_are_needed(load):
    assert load(CROWDED).packages == {"redis-server"}
    assert not loader.load(loader.find("puma-randread"), "quick").packages


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("start_at", "startat", "own.startat: unknown key. Did you mean 'start_at'?"),
        ('"12.5 s"', '"5 s"', "workloads.own.stop_at: must be after start_at, 5 s"),
        ('"12.5 s"', '"5.01 s"', "own.stop_at.duration: must be greater than or equal to 0.1"),
        ('"5 s"', "5", "workloads.own.start_at: '5' is not a duration"),
        ('"0.5 x RAM"', '"1 MiB"', "workloads.cache.memory_limit: must be greater"),
        ('kind = "redis"', 'kind = "postmark"\nstop_at = "1 s"', "fixed amount of work"),
        ('at = "9 s", ', "", "variants.crowded.events.late.at: is required"),
        ("events.late", 'events."a b"', "an event's name is letters"),
        (', systems.puma.lend_limit = "0.5 x lender"', "", "events.late: changes nothing"),
        ("systems.puma.lend_limit", "systems.puma.lendlimit", "Did you mean 'lend_limit'?"),
        ('systems.puma.strategy = "exclusive"', "", "unknown system of variant crowded: 'puma'"),
        ("workloads.gzip.memory_limit", "workloads.gzp.memory_limit", "Did you mean 'gzip'?"),
        ("workloads.gzip.memory_limit", "workloads.gzip.size", "early.workloads.gzip.size: unkn"),
        ('"ssd"', '"sdd"', "events.early.guests.lender.disk: unknown disk model"),
        ('vm = "lender"\nmetric', 'vm = "lendr"\nmetric', "targets[2].vm: unknown measured guest"),
        ('"cache.disk', '"cach.disk', "Did you mean 'cache.disk_reads_per_op'?"),
        (
            "[variants.alone]",
            '[workloads.footprint]\nfile_size = "1M"\n[variants.alone]',
            "footprint runs alone",
        ),
        (
            "[variants.alone]",
            "".join(f'[workloads.w{n}]\nkind = "gzip"\nsize = "1M"\n' for n in range(16)),
            "at most 16 workloads",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_names_its_key(load, old, new, message):
    assert old in CROWDED
    with pytest.raises(InputError) as caught:
        load(CROWDED.replace(old, new, 1))
    assert message in str(caught.value)


def test_the_manual_s_examples_load(load):
    page = (project.root() / "docs" / "workloads.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert len(examples) > 1
    for example in examples:
        assert load(example).setups


VALUES = st.sampled_from(["0", "-1", "true", "[]", "{}", '""', '"1 s"', '"9M"', '{at = "1 s"}'])
KEYS = st.sampled_from(["", "events", "events.e", "events.e.guests", "stop_at", "vm", "kind"])


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.integers(0, CROWDED.count("\n") - 1), KEYS, VALUES)
def test_any_value_loads_or_gets_a_message(tmp_path_factory, number, key, value):
    lines = CROWDED.splitlines()
    lines[number] = f"{key or lines[number].partition('=')[0]} = {value}"
    path = tmp_path_factory.getbasetemp() / "timeline.toml"
    path.write_text("\n".join(lines))
    with suppress(InputError):
        assert json.dumps(loader.load(path, "quick").record())


def test_swap_is_the_last_volume_and_gives_cgroups_a_metric(load):
    _, plain = load(CROWDED).setups
    _, swapping = load(f'guests.borrower.swap = "63.5 MiB"\n{CROWDED}').setups
    volumes = swapping.specs()[0].disk.volumes
    assert volumes[:-1] == plain.specs()[0].disk.volumes
    assert (swapping.swap_volume("borrower"), volumes[-1].size) == (len(volumes), 64 * MIB)
    assert swapping.metrics().keys() - plain.metrics().keys() == {
        f"{name}.{metric}"
        for name in ("cache", "gzip")
        for metric in ("swap_mib", "swap_ins_per_op")
    }


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('guests.borrower.swap = "1 MiB"', "guests.borrower.swap: must be 0 B, or at least 16 MiB"),
        ('topology = "host"\nguests.host.swap = "1 GiB"', "guests.host.swap: is for the guests"),
        (
            'guests.borrower.swap = "1 GiB"\n'
            + "".join(f'workloads.w{n} = {{kind = "gzip", size = "1 GiB"}}\n' for n in range(15)),
            "a guest with swap runs at most 15 workloads",
        ),
    ],
)
def test_swap_that_cannot_be_had_is_refused(load, text, said):
    with pytest.raises(InputError, match=said):
        load(f'{text}\nworkloads.gzip.size = "1 GiB"')


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ('[workloads.redis]\nsize = "8 MiB"', "warmup", '"2 s"'),
        ('[workloads.filebench]\nprofile = "webserver"\nsize = "8 MiB"', "warmup_passes", "2"),
    ],
)
def test_a_further_warm_up_is_recorded_only_where_it_is_asked_for(load, table, key, value):
    cold = load(table).setups[0]
    warm = load(f"{table}\n{key} = {value}").setups[0].workload
    assert (cold.workload.settings.starts_cold, warm.settings.starts_cold) == (True, False)
    assert warm.record() == cold.workload.record() | {key: 2}
    assert key not in cold.workload.record()
    assert "swap" not in cold.guests["borrower"].record()
