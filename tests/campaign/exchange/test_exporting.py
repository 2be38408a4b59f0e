import csv

import numpy as np
import pytest

import campaign
from tests.support.campaigns import write_campaign

MODEL = """
def simulate(x, part, rng):
    if rng.random() < 0.2:
        raise ValueError("=SUM(A1), a; b")
    extreme = rng.normal() * 10.0 ** rng.integers(-320, 140)
    return {"y": extreme, "zero": -0.0, "trace": rng.normal(size=rng.integers(2, 5))}
"""
PARTS = ["=1+1", "-x", "@a", "'=b", 'say "hi", é', "#3"]
INPUTS = "x = [0, 1]\npart = { choices = ['=1+1', '-x', '@a', \"'=b\", 'say \"hi\", é', '#3'] }"


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    file = write_campaign(
        tmp_path_factory.mktemp("s"), MODEL, inputs=INPUTS, points=6, replicates=5
    )
    return campaign.run(file, client=client, fit=False)


@pytest.mark.parametrize("name", ["runs.csv", "runs.tsv"])
def test_an_export_comes_back_bit_for_bit(study, tmp_path, name):
    assert campaign.export_runs(study, tmp_path / name) == 30
    imported = campaign.import_runs(tmp_path / name, study.outputs, tmp_path / "copy")
    copy = campaign.open(tmp_path / "copy")
    assert imported.warnings == []
    assert copy.inputs["x"].tobytes() == study.inputs["x"].tobytes()
    assert copy.inputs["part"].tolist() == study.inputs["part"].tolist()
    for output in study.outputs:
        assert copy.samples(output).tobytes() == study.samples(output).tobytes()
    assert copy.status().failures == study.status().failures != {}
    campaign.export_runs(copy, tmp_path / f"again-{name}")  # seeds and durations too
    assert (tmp_path / f"again-{name}").read_bytes() == (tmp_path / name).read_bytes()


def test_text_that_begins_like_a_formula_stays_text(study, tmp_path):
    campaign.export_runs(study, tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["part"] for row in rows} == {"'=1+1", "'-x", "'@a", "''=b", *PARTS[4:]}
    assert {row["status"] for row in rows} == {"done", "failed"}
    assert all(int(row["seed"]) > 0 for row in rows)


def test_a_campaign_knows_its_own_export(study, tmp_path):
    before = study.samples("y")
    campaign.export_runs(study, tmp_path / "runs.csv")
    assert campaign.import_runs(tmp_path / "runs.csv", "y", study.folder).known == 30
    np.testing.assert_array_equal(study.samples("y"), before)


def test_an_export_fills_the_same_design_and_is_not_run_again(study, tmp_path, client):
    campaign.export_runs(study, tmp_path / "runs.csv")
    header, *rows = (tmp_path / "runs.csv").read_text().splitlines()
    file = write_campaign(tmp_path, MODEL, inputs=INPUTS, points=6, replicates=5)
    for part, pending in ((rows[7:19], 18), (rows[3:28], 5)):
        (tmp_path / "part.csv").write_text("\n".join([header, *part]))
        campaign.import_runs(tmp_path / "part.csv", study.outputs, file)
        assert campaign.open(file).status().pending == pending
    copy = campaign.run(file, client=client, fit=False)
    assert copy.samples("y").tobytes() == study.samples("y").tobytes()


@pytest.mark.parametrize(("outputs", "rest"), [("y,zero,trace", "seed = 1"), ("y", "")])
def test_other_seeds_or_fewer_outputs_fill_no_design(study, tmp_path, outputs, rest):
    campaign.export_runs(study, tmp_path / "runs.csv")
    file = write_campaign(tmp_path, MODEL, inputs=INPUTS, points=6, replicates=5, rest=rest)
    campaign.import_runs(tmp_path / "runs.csv", outputs.split(","), file)
    assert not campaign.open(file)._snapshot().plan.designed.any()


@pytest.mark.parametrize(("name", "message"), [("a.xlsx", ".csv"), ("", "Cannot write")])
def test_a_bad_target_is_refused(study, tmp_path, name, message):
    with pytest.raises(campaign.CampaignError, match=message):
        campaign.export_runs(study, tmp_path / name)
