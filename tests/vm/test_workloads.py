"""The applications in real guests."""

import csv
import random
from dataclasses import replace

import pytest

from pagecommons.base.units import MIB
from pagecommons.experiments import dataset, loader
from pagecommons.machine import DiskSpec, GuestSpec
from pagecommons.results import store
from pagecommons.systems import cleancache, puma
from pagecommons.workloads.workload import Stage, WorkloadError
from support.experiments import run_experiment, workloads_image
from support.thorough import thorough

SMOKE = loader.load(loader.find("workloads"), "smoke")
# The slowest, and the profiles that only repeat what the webserver shows of the engine.
LATER = ("kernbench", "randomread", "singlestreamread", "varmail", "videoserver", "webproxy")


@pytest.mark.parametrize("case", [*(c for c in SMOKE.cases if c not in LATER), *thorough(*LATER)])
def test_a_case_runs_and_yields_what_it_declares(testbed, tmp_path, case):
    experiment = SMOKE.select(None, case, None)
    run, value = run_experiment(experiment, testbed, tmp_path)
    load = experiment.setups[0].workload
    assert {metric for _, metric in value} >= load.metrics().keys()
    assert value["guest", "ops_per_s"] > 0
    with (run / "trials" / case / "off/1/series.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert {"disk.reads", "vmstat.nr_file_pages"} <= {row["counter"] for row in rows}
    done = [int(row["value"]) for row in rows if row["counter"] == f"workload.{load.name}.ops"]
    assert done == sorted(done)
    assert done[0] == 0 < done[-1]


@pytest.mark.thorough
def test_blast_aligns_alike_through_puma_and_on_a_user_s_database(testbed, tmp_path):
    testbed = replace(testbed, image=workloads_image())
    load = SMOKE.select(None, "blast", None).setups[0].workload
    image = dataset.prepare(load, SMOKE.seed, testbed, store.create_at(tmp_path / "data"))
    specs = [GuestSpec("borrower", 256 * MIB, disk=DiskSpec(image=image)), GuestSpec("lender")]
    with testbed.start(specs, tmp_path) as cluster:
        guest, blast = cluster["borrower"], load.settings
        stage = Stage(guest, 1, tmp_path, "blast")
        puma.connect(cluster)
        guest.write(f"{puma.CONFIGFS}/get_timeout_ms", "20000")
        guest.run("cat /data/db/0.nsq >/dev/null && fileop evict /data/db/0.nsq")
        output = blast.run(stage)
        assert cleancache.counters(guest)["hits"] * 4096 > 0.9 * blast.working_set
        blast.verify(stage, output)
        with pytest.raises(WorkloadError, match="alignments of query1 differ"):
            blast.verify(stage, output.replace("\t600\t", "\t599\t", 1))

        # Proteins, with identifiers of their own.
        letters = random.Random(1).choices("ACDEFGHIKLMNPQRSTVWY", k=2000)
        records = (f">p{at}\n{''.join(letters[at : at + 100])}\n" for at in range(0, 2000, 100))
        guest.write("/tmp/fasta", "".join(records))
        guest.run(
            "makeblastdb -in /tmp/fasta -dbtype prot -parse_seqids -out /data/mine", timeout=300
        )
        for path in guest.run("ls /data/mine.*").stdout.split():
            guest.pull(path, tmp_path)
    text = """
        topology = "single"
        repeats = 1
        workloads.blast = {database = "mine", queries = 1, query_length = 60, may_fit_cache = true}
    """
    run, _ = run_experiment(text, testbed, tmp_path)
    assert "1\t60\t" in (run / "trials/default/off/1/blast.measure.out").read_text()
