"""A pool's names and links, and how commands and experiment files ask for one."""

import json
import os
from itertools import permutations
from pathlib import Path

import pytest

from pagecommons import tasks
from pagecommons.base.errors import InputError
from pagecommons.experiments import loader
from pagecommons.machine import TOPOLOGIES, GuestSpec, cluster, guest_names, qemu
from pagecommons.machine.record import FILE, Record
from pagecommons.machine.spec import MAX_NODES
from pagecommons.machine.stack import Symbols
from pagecommons.tasks.program import Executor, Program

POOL = 'topology = "pool"\nworkloads.fio = {file_size = "1G", duration = "1s"}\n'


def test_a_pool_begins_with_the_pair():
    assert guest_names("pool") == TOPOLOGIES["pool"] == (*TOPOLOGIES["pair"], "lender2")
    assert guest_names("pool", 5) == (*TOPOLOGIES["pool"], "lender3", "lender4")
    assert len(set(guest_names("pool", MAX_NODES))) == MAX_NODES


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--nodes 4", "--nodes needs --topology pool or host, not pair"),
        ("--topology pool --nodes 2", "a pool has 3 to 8 nodes, not 2"),
        ("--topology pool --nodes 9", "a pool has 3 to 8 nodes, not 9"),
        ("--topology pool --nodes many", "--nodes needs a whole number, not 'many'"),
    ],
)
def test_a_wrong_number_of_nodes_is_named(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.setenv("PAGECOMMONS_CACHE", str(tmp_path))
    with pytest.raises(SystemExit, match="1"):
        Program(namespace=tasks.collection(), executor_class=Executor).run(f"invoke boot {options}")
    assert capsys.readouterr().err == f"error: {message}\n"


@pytest.mark.parametrize("nodes", [2, 3, MAX_NODES])
def test_each_socket_leads_to_the_address_that_its_guest_is_told(nodes):
    with cluster._links(nodes) as links:
        ends = {
            (link.address, peer): descriptor
            for link in links
            for peer, descriptor in zip(link.peer_addresses, link.descriptors, strict=True)
        }
        assert set(ends) == set(permutations((link.address for link in links), 2))
        for (own, peer), descriptor in ends.items():
            os.write(descriptor, f"{own} to {peer}".encode())
        for (own, peer), descriptor in ends.items():
            assert os.read(descriptor, 100) == f"{peer} to {own}".encode()


def test_only_a_pool_gets_routes_to_single_peers():
    def command(link):
        platform = qemu.Platform("tcg", Path("k"), Path("r"), Path("l"))
        return " ".join(qemu.command(GuestSpec("a"), platform, Path("c"), "disk.sock", link))

    assert "LINK_PEERS" not in command(qemu.Link(7, 2))
    assert "LINK_PEERS=192.168.77.1,192.168.77.3 " in command(qemu.Link(7, 2, (8,)))


def test_a_record_keeps_its_peers_and_an_older_one_has_none(tmp_path):
    symbols = Symbols(tmp_path, tmp_path)
    record = Record(GuestSpec("a"), "address", "tcg", "perf", symbols, tmp_path, peers=("b", "c"))
    record.save(tmp_path)
    assert Record.load(tmp_path) == record

    fields = json.loads((tmp_path / FILE).read_text())
    del fields["peers"]
    (tmp_path / FILE).write_text(json.dumps(fields))
    assert Record.load(tmp_path).peers == ()


@pytest.fixture
def guests_of(tmp_path):
    """Return a function that gives the guests of each variant of an experiment file."""

    def guests_of(text):
        (tmp_path / "mine.toml").write_text(text)
        setups = loader.load(tmp_path / "mine.toml", "quick").setups
        return [tuple(setup.guests) for setup in setups]

    return guests_of


def test_an_experiments_pool_grows_to_the_highest_lender_named(guests_of):
    variants = """
        [variants.three]
        [variants.five]
        guests.lender4.memory = "2 x lender3"
        workloads.fio.vm = "lender4"
    """
    assert guests_of(POOL + variants) == [guest_names("pool"), guest_names("pool", 5)]


@pytest.mark.parametrize(("topology", "name"), [("pool", "lender8"), ("pair", "lender2")])
def test_an_experiment_cannot_name_a_lender_beyond_its_topology(guests_of, topology, name):
    with pytest.raises(InputError, match=f"unknown guest of topology {topology}: '{name}'"):
        guests_of(POOL.replace("pool", topology) + f"[guests.{name}]")
