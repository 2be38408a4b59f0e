"""Files and memory follow the numbers stored, whatever their dense shape."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal

import campaign
import emulators
from campaign._emulate.fitting import training_data
from campaign._plan.plan import Plan
from campaign._store.manifest import Manifest
from campaign._store.ragged import Ragged
from campaign._store.snapshot import Snapshot
from campaign._store.writer import writing
from tests.campaign.store.test_store import results


def plan_of(points):
    columns = {"x": np.arange(float(points))}
    return Plan.empty(columns).with_points(columns).with_replicates(range(points), 1)


def store_streams(folder, *stages):
    """Each stage lists the lengths of all the streams so far."""
    with writing(folder) as writer:
        writer.create(Manifest({"x": emulators.Input(0, 1)}), plan_of(len(stages[0])))
        for sizes in stages:
            writer.set_plan(plan_of(len(sizes)))
            streams = Ragged.of([point + np.arange(size) / 4 for point, size in enumerate(sizes)])
            writer.add([replace(results(0, len(sizes)), values={"y": streams})])
            writer.flush()
    return campaign.open(folder)


def files(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


@pytest.mark.parametrize("stages", [([3] * 10, [3] * 3000), ([10, 20], [10, 20, 20_000])])
def test_a_trial_that_is_extended_takes_no_more_files_than_a_fresh_campaign(tmp_path, stages):
    grown, fresh = store_streams(tmp_path / "a", *stages), store_streams(tmp_path / "b", stages[1])
    assert files(grown.folder) <= 1.5 * files(fresh.folder)
    assert_array_equal(grown.samples(), fresh.samples())
    assert_array_equal(xarray.open_zarr(grown.folder / "samples.zarr")["y"], fresh.samples())


@pytest.mark.slow
def test_one_long_stream_is_stored_exported_and_fitted_without_its_padding(tmp_path):
    sizes = [*[10] * 999, 100_000]  # 800 MB if padded
    tracemalloc.start()
    try:
        study = store_streams(tmp_path / "uneven", sizes)
        data = training_data(study, Snapshot(study._layout), None)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert [row.size for row in data.y] == sizes
    assert files(study.folder) <= 3 * files(store_streams(tmp_path / "even", [110] * 1000).folder)
    stored = xarray.open_zarr(study.folder / "samples.zarr", chunks=None)["y"]
    assert stored.shape == (1000, 1, 100_000)
    assert_array_equal(stored[999, 0], 999 + np.arange(100_000) / 4)
    with pytest.warns(campaign.CampaignWarning, match="long form"):
        assert campaign.export_runs(study, tmp_path / "runs.csv") == 1000
    table = pd.read_csv(tmp_path / "runs.csv")
    assert table.groupby("point").size().tolist() == sizes
    assert_array_equal(table["y"], table["x"] + table["sample"] / 4)


def test_the_long_and_the_wide_form_hold_the_same_samples(tmp_path):
    study = store_streams(tmp_path / "study", [2, 0, 3])
    for long in (True, False):
        campaign.export_runs(study, tmp_path / f"{long}.csv", long=long)
    wide = pd.read_csv(tmp_path / "False.csv").filter(like="y[")
    long = pd.read_csv(tmp_path / "True.csv").pivot(index="point", columns="sample", values="y")
    assert_array_equal(wide, study.samples()[:, 0])
    assert_array_equal(long, study.samples()[:, 0])


def test_one_much_replicated_point_takes_few_files(tmp_path):
    for name, counts in {"even": [25] * 201, "uneven": [*[5] * 200, 20_000]}.items():
        x = np.repeat(np.linspace(0, 1, 201), counts)
        pd.DataFrame({"x": x, "y": np.arange(len(x)) + 0.5}).to_csv(tmp_path / "t.csv", index=False)
        campaign.import_runs(tmp_path / "t.csv", "y", tmp_path / name)
    assert files(tmp_path / "uneven") <= 3 * files(tmp_path / "even")
    samples = campaign.open(tmp_path / "uneven").samples()
    assert samples.shape == (201, 20_000)
    assert_array_equal(samples[~np.isnan(samples)], np.arange(21_000) + 0.5)
