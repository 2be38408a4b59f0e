import numpy as np
import pandas as pd
import pytest
import xarray

import campaign
from tests.support.exact import normal_emulator


def simulate(x, part, rng):
    if rng.random() < 0.2:
        raise ValueError("diverged")
    return {"gain": x + rng.normal(), "noise": rng.random(2), "ill": ([0, 0.5, 2], rng.random(3))}


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    return campaign.run(
        simulate,
        inputs={"x": (0, 1), "part": ["<b>", "é"]},
        outputs={"gain": {}, "noise": {}, "ill": {"along": "day"}},
        points=4,
        replicates=5,
        dir=tmp_path_factory.mktemp("frames") / "study",
        client=client,
        fit=False,
        progress=False,
    )


def test_the_frame_is_the_export_and_imports_again(study, tmp_path):
    frame = study.to_dataframe()
    campaign.export_runs(study, tmp_path / "runs.csv")
    exported = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(frame, exported.fillna({"failure_cause": ""}), check_dtype=False)
    assert set(frame["status"]) == {"done", "failed"}
    campaign.import_runs(frame, "gain", tmp_path / "again", inputs=["x", "part"])
    again = campaign.open(tmp_path / "again")
    assert np.array_equal(again.samples("gain"), study.samples("gain"), equal_nan=True)


def test_the_dataset_is_what_xarray_reads_from_the_store(study):
    found, stored = study.to_xarray(), xarray.open_zarr(study.folder / "samples.zarr")
    assert found["ill"].dims == ("point", "replicate", "day")
    for name in found.variables:
        assert found[name].dims == stored[name].dims
        np.testing.assert_array_equal(found[name].values.tolist(), stored[name].values.tolist())


def test_a_frame_may_have_an_index_and_arrays_and_its_faults_name_their_row(tmp_path):
    y = [np.float32([0.1, 0.2]), np.float32([0.3])]
    frame = pd.DataFrame({"y": y}, pd.Index([0.5, 1.5], name="gap"))
    campaign.import_runs(frame, "y", tmp_path / "good")
    study = campaign.open(tmp_path / "good")
    assert study.inputs["gap"].tolist() == [0.5, 1.5]
    assert np.nansum(study.samples()) == np.concatenate(y).astype(float).sum()
    with pytest.raises(campaign.CampaignError, match="the data frame, row 2, column 'y'"):
        campaign.import_runs({"x": [1, 2, 3, 4], "y": [1, 2, "1.2.3", 4]}, "y", tmp_path / "bad")


def test_results_convert_to_frames_and_show_as_tables_with_text_as_text(study):
    emulator = normal_emulator("ab", np.add, doubt=lambda a, b: 0.1)
    law = emulator.predict({"a": [0, 0.5], "b": 0.25})
    prediction = campaign.predict(emulator, {"a": 0.5, "b": 0.25})["y"]
    indices, best = campaign.sensitivity(emulator), campaign.optimize(emulator, maximize=True)
    risk = campaign.propagate(emulator, "above:1")
    assert law.to_dataframe()["mean"].tolist() == pytest.approx([0.25, 0.75])
    row = prediction.to_dataframe().iloc[0]
    assert row["mean_low"] < row["mean"] == pytest.approx(0.75)
    assert indices.to_dataframe().set_index("input")["total"].to_dict() == indices.total
    assert best.to_dataframe()["value"].tolist() == pytest.approx([2])
    assert best.to_dataframe()[["a", "b"]].iloc[0].to_dict() == best.inputs
    assert risk.to_dataframe()["value"].tolist() == pytest.approx([0.5], abs=0.01)
    for each in (emulator, law, law[0], prediction, indices, best, risk, study):
        assert "<table" in each._repr_html_()
    assert "&lt;b&gt;" in study._repr_html_()
