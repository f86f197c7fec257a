"""The balloon manager's file, and its readings of the host and of a guest's statistics."""

import json
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pagecommons.balloon import config, host
from pagecommons.balloon.link import usage
from pagecommons.base import project
from pagecommons.base.errors import InputError
from pagecommons.base.units import GIB, MIB
from support.balloon_manager import write_host

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
EXAMPLE = Path(config.__file__).with_name("example.toml")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return config.load(path)

    path = tmp_path_factory.mktemp("file") / "balloon.toml"
    return load


def test_the_example():
    example = config.load(EXAMPLE)
    assert example.host.available_band == (2 * GIB, 4 * GIB)
    assert example.host.pressure_band == (5, 10)
    assert [(g.floor, g.weight) for g in example.guests.values()] == [(GIB, 1), (4 * GIB, 2.5)]


def test_the_manual_has_every_key():
    manual = (project.root() / "docs/balloon-manager.md").read_text()
    for table in (config.Config, config.Host, config.Guest):
        assert not [key for key in table.model_fields if not re.search(rf"`\[?{key}\b", manual)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(EXAMPLE.read_text().replace("\n", "\r\n"), encoding) == config.load(EXAMPLE)


def test_a_relative_path_starts_from_the_file(tmp_path):
    (path := tmp_path / "b.toml").write_text(EXAMPLE.read_text().replace("/run/qemu/", ""))
    assert config.load(path).guests["web"].qmp == str(tmp_path / "web/balloon.sock")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"1 s"', '"5 ms"', "interval: '5 ms' is out of range; the valid range is 100 ms to 1 h"),
        ('"1 s"', "1", "interval: '1' is not a duration"),
        ('"1 s"', "1 s", "go in quotes"),
        ('"64 MiB"', '"0 MiB"', "step: '0 MiB' is out of range; the valid range is 1 MiB to"),
        ('"1 GiB"', "1024", "guests.web.floor: '1024' is not a size"),
        ('floor = "1 GiB"', "", "guests.web.floor: this key is required"),
        ("weight", "wieght", "guests.database.wieght: unknown key. Did you mean 'weight'?"),
        ("2.5", "0", "guests.database.weight: 0 is out of range; the valid range is 0.001 to"),
        ("2.5", "nan", "weight: nan is out of range"),
        ("2.5", "true", "weight: 'True' is not a number"),
        ("2.5", '2.5\nhold = "1 s"', "guests.database.hold: belongs at the top of the file"),
        ("[host]", "", "budget: belongs under [host]"),
        ("[guests.web]", "[guest.web]", "guest: unknown key. Did you mean 'guests'?"),
        ("[guests.web]", "[guests]", "guests.qmp: must be a table"),
        ("[guests.web]", '[guests."a\\nb"]', "guests.'a\\nb': a guest's name must be printable"),
        ("= 10", "= 100", "host.max_pressure: 100 is out of range; the valid range is 0.1 to 99"),
        ("= 10", "= 10\nplenty_pressure = 10", "must be less than max_pressure, 10"),
        ("= 10", '= 10\nplenty_available = "2G"', "must be more than min_available, 2 GiB"),
        ("max_pressure", "plenty_pressure", "means nothing without max_pressure"),
        ('"24 GiB"', '"4 GiB"', "host.budget: must be at least the sum of the guests' floors, 5"),
        ("step", "dead_band", "headroom: must be at least twice dead_band: 128 MiB or more"),
        ("database/", "database/../web/", "guests.database.qmp: is also the socket of web"),
        ('"/run/qemu/web/balloon.sock"', '""', "guests.web.qmp: '' is not a path"),
    ],
)
def test_a_mistake_is_named(load, old, new, message):
    assert EXAMPLE.read_text().count(old) == 1
    with pytest.raises(InputError, match=f"(?s)balloon.toml: .*{re.escape(message)}"):
        load(EXAMPLE.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "host: this key is required"),
        ("[host]", "host: needs at least one of budget, min_available and max_pressure"),
        ("[host]\nmax_pressure = 5", "guests: needs at least one table"),
    ],
)
def test_a_file_that_asks_for_nothing(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


values = st.recursive(
    st.integers()
    | st.booleans()
    | st.text(max_size=6)
    | st.from_regex(r"\d{1,20} ?(s|M|TiB)", fullmatch=True),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=2,
)


@seeded
@given(st.sampled_from(re.findall(r"(?m)^\w+ = .*", EXAMPLE.read_text())), values)
def test_any_value_is_taken_or_refused_with_a_message(load, line, value):
    key = line.split()[0]
    try:
        loaded = load(EXAMPLE.read_text().replace(line, f"{key} = {json.dumps(value)}"))
    except InputError as error:
        assert re.search(rf"\b({key}|budget): |not valid TOML", str(error))
    else:
        assert loaded.step >= MIB and 0.1 <= loaded.interval <= 3600


def watching(folder, **keys):
    paths = {name: str(folder / name) for name in ("meminfo", "pressure")}
    return config.Host.model_validate(paths | keys)


@seeded
@given(st.integers(0, 2**30), st.integers(0, 10000))
def test_readings(tmp_path_factory, mib, hundredths):
    folder = tmp_path_factory.getbasetemp()
    write_host(folder, mib, hundredths / 100)
    reading = host.read(watching(folder, min_available="1G", max_pressure=1))
    assert reading == host.Reading(mib * MIB, hundredths / 100)


def test_a_budget_alone_reads_no_file(tmp_path):
    assert host.read(watching(tmp_path, budget="1G")) == host.Reading()


def test_a_bad_host_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"host\.pressure: .*No such file.*PSI turned on"):
        host.read(watching(tmp_path, max_pressure=1))
    (tmp_path / "meminfo").write_text("MemFree: 5 kB\n")
    with pytest.raises(InputError, match=r"host\.meminfo: .* has no line 'MemAvailable"):
        host.read(watching(tmp_path, min_available="1G"))


@pytest.mark.parametrize("missing", [-1, 2**64 - 1, None])
def test_what_a_guest_does_not_report_is_taken_to_be_in_use(missing):
    stats = {"stat-available-memory": 60, "stat-free-memory": 10, "stat-disk-caches": 80}
    assert usage(100, stats) == (40, 90)
    stats["stat-available-memory"] = missing
    assert usage(100, stats) == (90, 90)
    stats["stat-free-memory"] = missing
    assert usage(100, stats) == (100, 100)


@seeded
@given(st.integers(1, 2**40), st.integers(-1, 2**64), st.integers(-1, 2**64))
def test_a_guest_cannot_report_more_than_it_has(size, available, free):
    stats = {"stat-available-memory": available, "stat-free-memory": free}
    assert all(0 <= figure <= size for figure in usage(size, stats))
