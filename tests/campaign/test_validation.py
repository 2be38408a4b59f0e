import numpy as np
import pytest
from numpy.testing import assert_allclose

import campaign
import emulators
from campaign._study import validate as _validation
from tests.support.campaigns import cli, cli_json, write_campaign

MODEL = """
def simulate(x, rng):
    return {"a": x + rng.normal(), "b": x * rng.random()}
"""
OWN = '[emulator]\nmethod = "kernel"\ndistance = "hellinger"'
INPUTS = {"x": emulators.Input(0, 1)}


@pytest.fixture(scope="module")
def file(tmp_path_factory, client):
    file = write_campaign(tmp_path_factory.mktemp("v"), MODEL, points=6, replicates=20, rest=OWN)
    campaign.run(file, client=client, fit=False, progress=False)
    return file


def test_each_output_is_judged_by_the_files_method_and_no_emulator_is_written(file):
    study, found = campaign.open(file), campaign.validate(file)
    assert list(found) == ["a", "b"]
    y = study.samples("b")
    exact = emulators.validate(study.inputs, y, "kernel", inputs=INPUTS, distance="hellinger")
    assert found["b"]["kernel"].errors == exact["kernel"].errors
    assert not list(study.folder.glob("emulators/*"))


def test_a_test_campaign_is_predicted_at_its_own_points(file, run, tmp_path):
    other = run(write_campaign(tmp_path, MODEL, points=3, replicates=20, rest="seed = 1"))
    found = campaign.validate(file, "cpca", output="a", test=other.folder)["a"]["cpca"]
    study = campaign.open(file)
    emulator = emulators.fit(study.inputs, study.samples("a"), "cpca", inputs=INPUTS)
    assert found.scheme == "test set"
    assert_allclose(found.law.mean(), emulator.predict(other.inputs).mean())


def test_a_test_campaign_with_other_inputs_is_refused(file, run, tmp_path):
    other = write_campaign(tmp_path, MODEL.replace("x", "z"), inputs="z = [0, 1]")
    with pytest.raises(campaign.CampaignError, match="Unknown input 'z'"):
        campaign.validate(file, test=run(other))


def test_an_option_cannot_stand_in_for_an_argument(file):
    with pytest.raises(campaign.CampaignError, match="no option 'cache'"):
        campaign.validate(file, options={"cache": "elsewhere"})


def test_the_command_sets_methods_side_by_side(file):
    methods = ["--method", "kernel,distance=l2", "--method", "mmp", "--set", "rank=2"]
    found = cli_json("validate", file, *methods, "--output", "a", "--folds", 3)["a"]
    assert {label: result["options"] for label, result in found.items()} == {
        "kernel,distance=l2": {"distance": "l2"},
        "mmp": {"rank": 2},
    }
    assert (found["mmp"]["scheme"], found["mmp"]["points"]) == ("3 folds", 6)
    assert np.isfinite(list(found["mmp"]["errors"].values())).all()


@pytest.mark.slow
def test_the_command_prints_a_table_or_the_cure(file):
    text = cli("validate", file, "--threshold", 0.2).stdout
    for words in ("errors of a at 6 points", "refitted", "99.9% quantile", "P(b < 0.2)"):
        assert words in text
    assert "Did you mean 'kernel'" in cli("validate", file, "--method", "kernal", code=2).stderr


def test_many_refits_come_with_a_quicker_way(file, monkeypatch, caplog):
    monkeypatch.setattr(_validation, "_MANY_REFITS", 6)
    caplog.set_level("INFO", "campaign")
    campaign.validate(file, output="a", refit=False)
    assert "--folds" not in caplog.text
    campaign.validate(file, output="a")
    assert "--folds" in caplog.text


@pytest.mark.slow
def test_an_emulator_is_not_saved_over_another_kind_of_file(file):
    before = file.read_bytes()
    assert "no .npz file" in cli("fit", file, "--output", "a", "--out", file, code=2).stderr
    assert file.read_bytes() == before
