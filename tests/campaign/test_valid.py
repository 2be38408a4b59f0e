"""`valid` fails stored runs without touching them, and cautions reach wherever a verdict does."""

import numpy as np
import pytest

import campaign
from campaign import CampaignError, CampaignWarning
from campaign._service.predicting import Query, answer
from emulators import CautionWarning, ExtrapolationWarning
from tests.support.campaigns import cli, edit, write_campaign

KERNEL = '[emulator]\nmethod = "kernel"\n'
MODEL = """
def simulate(x, rng):
    return {"y": 1e12 if rng.random() < 0.05 else x + rng.normal(), "z": rng.normal()}
"""


def test_valid_fails_runs_and_can_be_undone_with_no_run_lost_or_repeated(tmp_path, run):
    file = write_campaign(tmp_path, MODEL, replicates=20, rest=KERNEL + "[outputs]\ny = {}\nz = {}")
    run(file)
    study = campaign.open(file)
    stored = study.samples("y")
    wild = stored > 1e6
    assert wild.any()
    study.fit("z", workers=1)

    edit(file, "y = {}", "y = { valid = [-inf, 1e6] }")
    assert study.status().failures == {"`y` is outside valid = [-inf, 1e+06]": wild.sum()}
    assert [[f.point, f.replicate] for f in study.failures()] == np.argwhere(wild).tolist()
    assert np.array_equal(np.isnan(study.samples("z")), wild)
    with pytest.warns(CampaignWarning, match="older than its definition"):
        study.emulator("z")
    with pytest.warns(CampaignWarning, match="failed"):
        info = study.fit("y", workers=1)["y"].info
    assert (info["runs"], info["cautions"]) == ((~wild).sum(), [])
    run(file, retry_failed=True)
    assert campaign.open(study.folder).status().failed == wild.sum()

    edit(file, "valid = [-inf, 1e6]", "")
    assert study.status().failed == 0
    assert np.array_equal(study.samples("y"), stored)


@pytest.mark.parametrize("valid", ["[5, 1]", "[0]", "3", '["a", 1]', "[nan, 1]"])
def test_a_bad_range_is_refused(tmp_path, run, valid):
    with pytest.raises(CampaignError, match="valid"):
        run(write_campaign(tmp_path, rest=f"[outputs]\ny = {{ valid = {valid} }}"))


@pytest.fixture
def table(tmp_path):
    """The runs above x = 0.6 failed, and the second replicate of point 2 holds a fill value."""
    x = np.linspace(0, 1, 20).repeat(10)
    y = np.where(x < 0.6, 3 * x + np.random.default_rng(0).normal(5, 0.1, 200), np.nan)
    y[:10], y[21] = np.nan, -999
    np.savetxt(path := tmp_path / "runs.csv", np.c_[x, y], delimiter=",", header="x,y", comments="")
    return path


@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
def test_cautions_name_the_stored_run_and_far_answers_say_so(table, tmp_path):
    campaign.import_runs(table, "y", folder := tmp_path / "runs.campaign")
    study = campaign.open(folder)
    with pytest.warns(CautionWarning):
        emulator = study.fit(workers=1)["y"]
    assert "-999 at point 2, replicate 1" in emulator.info["cautions"][0]
    assert study.samples()[2, 1] == -999
    with pytest.warns(ExtrapolationWarning, match="far from every good run in x"):
        campaign.predict(study, {"x": 0.95})
    with pytest.warns(ExtrapolationWarning, match="The optimum") as caught:
        campaign.optimize(emulator, maximize=True)
    assert len(caught) == 1
    with pytest.warns(ExtrapolationWarning):
        labels = campaign.plots.fan(emulator, "x").get_legend_handles_labels()[1]
    assert "far from the runs" in labels
    with pytest.warns(ExtrapolationWarning):
        assert answer(emulator, Query(at={"x": 0.95}))["outside"] == ("x",)


@pytest.mark.slow
def test_the_commands_and_the_report_show_a_caution_until_valid_cures_it(table, tmp_path):
    folder, page = tmp_path / "runs.campaign", tmp_path / "report.html"
    cli("import", table, "--output", "y")
    fitted = cli("fit", folder, "--workers", 1)
    assert (fitted.stdout + fitted.stderr).count("far beyond the tail") == 1
    cli("report", folder, "--out", page, "--no-fit")
    assert "Caution: 1 run lies far beyond" in page.read_text()
    cli("import", table, "--output", "y", "--valid", "y=0:", "--bounds", "y=0:")
    assert "far beyond" not in cli("fit", folder, "--workers", 1).stdout
    assert "outside valid" in cli("status", folder).stdout
    cli("import", table, "--output", "y", "--valid", "y=:", "--bounds", "y=:")
    assert campaign.open(folder).samples()[2, 1] == -999
