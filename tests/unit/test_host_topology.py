"""The host topology's guests, images and commands, and how experiment files ask for them."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from pagecommons.base import cache, process
from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.base.units import GIB, MIB
from pagecommons.experiments import loader, metrics
from pagecommons.experiments.sampler import Series
from pagecommons.machine import (
    DiskSpec,
    GuestSpec,
    accelerator,
    check_resources,
    choose_accelerator,
    guest_names,
    hosting,
    layout,
    qemu,
    resources,
    topology_specs,
)
from pagecommons.machine.disk import DiskCounters, Volume, volume_device
from pagecommons.machine.nest import InnerDisk
from pagecommons.machine.record import Record
from pagecommons.machine.spec import check_nesting
from pagecommons.machine.stack import Symbols
from pagecommons.results.store import Point
from pagecommons.workloads.workload import Outcome

HOST = GuestSpec("host", 2 * GIB, cpus=3)
FIO = 'kind = "fio", file_size = "1G", duration = "1s"'
FILE = f'topology = "host"\nworkloads.one = {{{FIO}}}\n'


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def setups(tmp_path):
    def setups(text):
        (tmp_path / "mine.toml").write_text(text)
        return loader.load(tmp_path / "mine.toml", "quick").setups

    return setups


def record_of(spec, accelerator="tcg"):
    images = layout.plan([spec]).images[spec.name]
    symbols = Symbols(Path(), Path())
    return Record(spec, "", accelerator, "perf", symbols, Path(), host_port=2201, images=images)


def test_nodes_count_the_inner_guests():
    assert guest_names("host") == ("host", "guest1", "guest2")
    assert guest_names("host", 1) == ("host", "guest1")
    with pytest.raises(InputError, match="a host runs 1 to 7 guests, not 8"):
        guest_names("host", 8)


def test_a_host_holds_its_guests_whose_memory_counts_once(monkeypatch):
    specs = topology_specs("host", 4, memory=GIB)
    check_nesting(specs)
    monkeypatch.setattr(resources, "available_memory", lambda: 5 * GIB)
    check_resources(specs)


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ([GuestSpec("guest", host_cache="off")], "cannot have host_cache, as it is not inside"),
        ([replace(HOST, kernel="stock"), GuestSpec("a")], "host cannot have kernel"),
        ([HOST, GuestSpec("a", 2 * GIB)], r"needs 2\.1\d* GiB of memory .* has 2 GiB"),
        ([HOST, GuestSpec("a", disk=DiskSpec("hdd"))], "model the host's instead"),
        ([HOST, GuestSpec("a", icount=True)], "count their instructions"),
    ],
)
def test_a_setting_in_the_wrong_place_is_refused(specs, message):
    with pytest.raises(InputError, match=message):
        check_nesting(specs)


def test_guests_share_a_base_only_if_they_ask_and_start_alike(tmp_path):
    def spec(name, image, shared_base=True):
        return GuestSpec(name, disk=DiskSpec(image=tmp_path / image), shared_base=shared_base)

    places = layout.plan([spec("a", "x"), spec("b", "x"), spec("c", "y"), spec("d", "x", False)])
    a, b, c, d = places.images.values()
    assert [(file.format, file.shared) for file in a] == [("qcow2", False), ("raw", True)]
    assert a[1] == b[1] and (a[1].sharers, c[1].sharers) == (2, 1)
    assert [(file.format, file.shared) for file in d] == [("raw", False)]
    files = {file.host_volume: file.path for file in (*a, *b, *c, *d)}
    assert files == {n: str(shelf.path) for n, shelf in enumerate(places.shelves, 1)}
    assert len(set(files.values())) == 6


def test_too_many_image_files_are_refused():
    spec = GuestSpec("a", disk=DiskSpec(volumes=(Volume(GIB),) * 16))
    with pytest.raises(InputError, match="up to 16 image files, not 17"):
        layout.plan([spec])


@pytest.mark.parametrize("image_format", ["raw", "qcow2"])
def test_a_data_set_is_put_on_a_volume_once(tmp_path, image_format):
    data_set = cache.directory("datasets", "key") / "data.raw"
    data_set.write_bytes(bytes(range(256)) * 4096)
    spec = GuestSpec("a", disk=DiskSpec(image=data_set), image_format=image_format)
    (shelf,) = layout.plan([spec]).shelves
    volume = layout.fill(shelf, tmp_path / "scratch")
    made = volume.image.stat().st_mtime_ns

    dump = f"dump {shelf.path.name} found"
    process.run(["debugfs", "-R", dump, volume.image], cwd=tmp_path)
    formats = ("-f", "raw", "-F", image_format)
    process.run(["qemu-img", "compare", *formats, data_set, tmp_path / "found"])
    assert layout.fill(shelf, tmp_path / "scratch").image.stat().st_mtime_ns == made


def test_a_shared_bases_reads_are_divided(tmp_path):
    places = layout.plan([GuestSpec(name, shared_base=True) for name in "ab"])
    # The timing; then /data, a's overlay, the base and b's overlay.
    counts = [0] * 3 + [9] * 4 + [1] * 4 + [20] * 4 + [2] * 4
    (tmp_path / "disk.control").write_bytes(b"".join(n.to_bytes(8, "little") for n in counts))
    found = [InnerDisk(tmp_path, images).counters() for images in places.images.values()]
    assert found == [DiskCounters(*[11] * 4), DiskCounters(*[12] * 4)]


def test_disks_beyond_vdz_have_two_letters():
    assert [volume_device(n) for n in (0, 23, 24)] == ["/dev/vdc", "/dev/vdz", "/dev/vdaa"]


@pytest.mark.parametrize(
    ("mode", "direct"),
    [("on", []), ("base", ["overlay.qcow2"]), ("off", ["base.raw", "overlay.qcow2"])],
)
def test_each_layer_gets_its_own_cache_mode(mode, direct):
    record = record_of(GuestSpec("a", shared_base=True))
    argv = qemu.inner_command(record.spec, [file.under(mode) for file in record.images], 0, HOST)
    files = [json.loads(word) for word in argv if '"filename"' in word]
    assert [Path(file["filename"]).name for file in files if file["cache"]["direct"]] == direct


@pytest.mark.parametrize(("accelerator", "pinned"), [("tcg", True), ("kvm", False)])
def test_only_an_emulated_host_keeps_cpu_0_free(accelerator, pinned):
    host = SimpleNamespace(spec=HOST, record=record_of(HOST, accelerator), ssh_port=lambda: 1)
    command = hosting.command(host, record_of(GuestSpec("a")), 0)
    assert ("taskset --cpu-list 1-2 " in command[-1]) == pinned


def test_a_host_forwards_ports_from_the_loopback_address_alone():
    platform = qemu.Platform("kvm", Path("k"), Path("r"), Path("l"))
    argv = qemu.command(HOST, platform, Path("c"), "disk.sock", None, [platform] * 2)
    options = argv[argv.index("-netdev") + 1].split(",")
    assert "restrict=on" in options and argv[argv.index("-cpu") + 1] == "host"
    forwards = [option for option in options if option.startswith("hostfwd")]
    assert forwards == [f"hostfwd=tcp:127.0.0.1:0-:{port}" for port in (22, 2201, 2202)]


def test_a_record_keeps_an_inner_guests_images(tmp_path):
    record = record_of(GuestSpec("a", shared_base=True, host_cache="base"))
    record.save(tmp_path)
    assert Record.load(tmp_path) == record


@pytest.mark.parametrize(
    ("module", "nested", "reason"),
    [
        ("kvm_intel", "Y", None),
        ("kvm_amd", "1", None),
        ("kvm_intel", "N", "load kvm_intel with nested=1"),
        ("kvm_amd", "0", "load kvm_amd with nested=1"),
        ("kvm_other", "Y", "neither kvm_intel nor kvm_amd"),
    ],
)
def test_a_host_needs_nesting_to_run_under_kvm(
    tmp_path, monkeypatch, capsys, module, nested, reason
):
    (tmp_path / module / "parameters").mkdir(parents=True)
    (tmp_path / module / "parameters/nested").write_text(f"{nested}\n")
    monkeypatch.setattr(accelerator, "MODULES", tmp_path)
    monkeypatch.setattr(accelerator, "device_problem", lambda: "")
    monkeypatch.setattr(accelerator, "_boot_problem", lambda *_, **__: "")
    assert choose_accelerator("auto", None) == "kvm"
    assert choose_accelerator("auto", None, nested=True) == ("tcg" if reason else "kvm")
    if reason:
        assert reason in capsys.readouterr().err
        with pytest.raises(PagecommonsError, match=reason):
            choose_accelerator("kvm", None, nested=True)


def test_an_experiment_has_the_inner_guests_that_it_names(setups):
    one, three = setups(
        FILE + "[cases.one]\n[cases.three]\n"
        'guests.guest1.kernel = "stock"\nguests.guest4.host_cache = "off"\n'
        f'workloads.two = {{vm = "guest2", {FIO}}}'
    )
    assert (list(one.guests), one.measured) == (["guest1", "host"], ["guest1", "host"])
    assert three.inner_kernels == ["stock"]
    modes = {spec.name: spec.host_cache for spec in three.specs()}
    assert modes == {"guest1": "on", "guest2": "on", "guest4": "off", "host": "on"}
    check_nesting(three.specs())


def test_a_workload_that_names_no_guest_runs_in_guest1(setups):
    (setup,) = setups(FILE + f'workloads.two = {{vm = "guest2", {FIO}}}')
    assert [load.vm for load in setup.workloads] == ["guest1", "guest2"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE + 'guests.guest1.host_cache = "base"', "guest1.host_cache: .*set shared_base"),
        (FILE + 'guests.guest1.disk = "hdd"', "guest1.disk: is for guests.host"),
        (FILE + "guests.host.shared_base = true", "host.shared_base: is only for guest1"),
        (FILE + 'guests.host.memory = "512M"', "host.memory: the host needs 640 MiB"),
        (FILE + "guests.host.cpus = 1", "host.cpus: a host has at least"),
        (FILE + "[guests.guest8]", "unknown guest of topology host: 'guest8'"),
        (FILE + "[systems.puma]", "systems.puma: needs links between guests"),
        (FILE + f'workloads.two = {{vm = "host", {FIO}}}', "two.vm: the host runs only guests"),
        (
            FILE + 'events.e = {at = "1s", guests.guest1.host_cache = "base"}',
            "events.e.guests.guest1.host_cache: .*set shared_base",
        ),
        (
            FILE.replace("host", "single") + 'guests.guest.host_cache = "off"',
            'guest.host_cache: is only for .* topology = "host"',
        ),
    ],
)
def test_a_mistake_in_a_file_is_named(setups, text, message):
    with pytest.raises(InputError, match=message):
        setups(text)


def test_the_hosts_metrics_cover_all_its_guests(setups):
    (setup,) = setups(FILE + f'workloads.two = {{vm = "guest2", {FIO}}}')
    series = Series()

    def mark(vm, name, edge, time, reads, asked=None):
        counters = {"disk.reads": reads, "disk.read_bytes": reads * MIB, "disk.writes": 0}
        if asked is not None:
            counters |= {"requests.reads": asked, "requests.read_bytes": asked * MIB}
        series.marks[vm, name, edge] = [Point(time, vm, *each) for each in counters.items()]

    for name, vm, began, reads, asked in (
        ("one", "guest1", 0, 10, 50),
        ("two", "guest2", 1, 20, 70),
    ):
        mark(vm, name, "begin", began, 0, 0)
        mark(vm, name, "end", began + 5, reads, asked)
        mark("host", name, "begin", began, 100 + began)
        mark("host", name, "end", began + 5, 129 + began)
    outcomes = {"one": Outcome(100, {"ops_per_s": 20}), "two": Outcome(200, {"ops_per_s": 40})}

    assert metrics.of_guest(setup, "host", outcomes, series) == {
        "ops_per_s": 60,
        "disk_reads_per_op": 0.1,
        "disk_read_bytes_per_op": MIB / 10,
        "guest_reads_per_op": 0.4,
        "host_miss_pct": 25,
    }
    own = metrics.of_guest(setup, "guest1", outcomes, series)
    assert (own["disk_reads_per_op"], own["guest_reads_per_op"]) == (0.1, 0.5)
