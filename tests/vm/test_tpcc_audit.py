"""TPC-C's consistency check, on a database that has been tampered with."""

import re
from dataclasses import replace

import pytest

from pagecommons.experiments import dataset, loader
from pagecommons.results import store
from pagecommons.workloads.parts.postgres import Postgres
from pagecommons.workloads.parts.tpcc.audit import RULES
from pagecommons.workloads.workload import Stage, WorkloadError
from support.experiments import workloads_image

# The data set is that of the case `tpcc` at scale smoke, so one image serves both.
SMALL = """\
topology = "single"
workloads.tpcc = {warehouses = 2, shrink = 50, clients = 2, duration = "2 s"}
"""
# Between them they break every rule.
DAMAGE = """
UPDATE district SET d_ytd = d_ytd + 1, d_next_o_id = d_next_o_id + 1 WHERE d_w_id = 1 AND d_id = 1;
UPDATE warehouse SET w_ytd = w_ytd + 1 WHERE w_id = 2;
DELETE FROM new_order WHERE (no_w_id, no_d_id, no_o_id) = (
    SELECT no_w_id, no_d_id, max(no_o_id) - 1 FROM new_order
    GROUP BY 1, 2 ORDER BY count(*) DESC LIMIT 1
);
DELETE FROM order_line WHERE (ol_w_id, ol_d_id, ol_o_id, ol_number) = (1, 3, 1, 1);
UPDATE order_line SET ol_delivery_d = NULL WHERE (ol_w_id, ol_d_id, ol_o_id) = (1, 4, 1);
UPDATE customer SET c_balance = c_balance + 1 WHERE (c_w_id, c_d_id, c_id) = (1, 5, 1);
UPDATE stock SET s_ytd = s_ytd + 1 WHERE (s_w_id, s_i_id) = (1, 1);
UPDATE history SET h_date = now() WHERE (h_c_w_id, h_c_d_id, h_c_id) = (1, 6, 1);
"""


def test_a_corrupted_database_is_refused(testbed, tmp_path):
    (tmp_path / "mine.toml").write_text(SMALL)
    experiment = loader.load(tmp_path / "mine.toml", "quick")
    setup = next(iter(experiment.trials())).setup
    tpcc = setup.workload.settings
    guests = replace(testbed, image=workloads_image())
    data = dataset.prepare(setup.workload, experiment.seed, guests, store.create_at(tmp_path / "r"))
    with guests.start(setup.specs(data), tmp_path) as cluster:
        stage = Stage(cluster["guest"], 1, tmp_path, "tpcc")
        stage.set_up()
        tpcc.start(stage)
        output = tpcc.run(stage)
        tpcc.verify(stage, output)
        Postgres(stage).sql("damage", DAMAGE)
        with pytest.raises(WorkloadError, match="inconsistent") as refusal:
            tpcc.verify(stage, output)
    named = re.findall(r"^    (.+?)(?: fails|:)", str(refusal.value), re.MULTILINE)
    assert named == [*RULES, "payments"]
