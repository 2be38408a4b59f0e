"""Curves and derived outputs, from a simulator or a table to the store and back."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray

import campaign
from campaign import CampaignError, CampaignWarning
from campaign._simulate.messages import Output
from campaign._simulate.outputs import UnreadableError, _checked, _extract
from campaign._spec.reading import read_spec
from campaign._store.curves import Resampling, packed, unpacked
from campaign._store.ragged import Ragged
from tests.support.campaigns import edit, write_campaign

# A line whose slope is the run's own, at steps that differ between runs.
ADAPTIVE = """
    import numpy as np

    def simulate(x, rng):
        slope = 1 + x + rng.normal(0, 0.1)
        t = np.r_[0, np.sort(rng.uniform(0, 10, 12)), 10]
        return {"wear": (t, slope * t), "slope": slope}
"""
OUTPUTS = '[outputs]\nwear = { along = "time" }\nslope = {}\npeak = { expression = "max(wear)" }\n'


def stored(study):
    return xarray.open_zarr(study.folder / "samples.zarr", chunks=None)


def table_of(runs, **keys):
    return Resampling.of(keys).table(Ragged.of([packed(*np.array(run, float)) for run in runs]))


def test_runs_with_their_own_steps_are_stored_on_common_ones_and_keep_their_own(run, tmp_path):
    file = write_campaign(tmp_path, ADAPTIVE, rest=OUTPUTS)
    study = run(file)
    time, slope = study.coordinates(), study.samples("slope")
    assert time.tolist() == [k / 10 for k in range(101)]
    np.testing.assert_allclose(study.samples("wear"), slope[..., None] * time)
    data = stored(study)
    assert data.wear.dims == ("point", "replicate", "time")
    np.testing.assert_allclose(data.wear.sel(time=0.3), 0.3 * slope)
    np.testing.assert_allclose(data.peak, 10 * slope)

    campaign.export_runs(study, tmp_path / "raw.csv", raw=True)
    raw = pd.read_csv(tmp_path / "raw.csv")
    assert len(raw) == 12 * 14
    np.testing.assert_allclose(raw.wear, raw.slope * raw.time)

    # Other steps and expressions cost no run, and more points keep the store readable.
    seconds = data.duration.values
    edit(file, '"time" }', '"x", steps = [0, 5, 20] }\nhalf = { expression = "wear / 2" }')
    edit(file, "points = 4", "points = 5")
    data = stored(run(file))
    np.testing.assert_array_equal(data.duration[:4], seconds)
    assert data.half.dims[-1] == "half_x"
    assert data.wear_x.values.tolist() == [0, 5, 20]
    np.testing.assert_allclose(data.half[..., 1], 2.5 * data.slope)
    assert data.wear[..., 2].isnull().all()


@pytest.mark.slow
def test_a_lost_curve_is_redone_and_a_lost_view_is_rewritten(run, tmp_path):
    file = write_campaign(tmp_path, ADAPTIVE, rest=OUTPUTS)
    study = run(file)
    before = study.samples("wear")
    for chunk in [*study.folder.glob("curves/wear/c.*"), *study.folder.glob("*.zarr/peak/c.*")]:
        chunk.unlink()
    with pytest.raises(CampaignError, match="missing"):
        study.samples("wear")
    data = stored(run(file)).load()
    np.testing.assert_array_equal(data.wear, before)
    np.testing.assert_array_equal(data.peak, before[..., -1])

    for name in ("campaign.json", "plan.npz", "spare.zip"):
        (study.folder / name).unlink()
    with pytest.warns(CampaignWarning, match="is lost"):
        campaign.export_runs(study.folder, tmp_path / "salvaged.csv")
    salvaged = pd.read_csv(tmp_path / "salvaged.csv")
    np.testing.assert_allclose(salvaged["wear[coordinate=10]"], before[..., -1].ravel())
    np.testing.assert_array_equal(stored(run(file)).duration, data.duration.values)


@pytest.mark.slow
def test_outputs_that_share_others_are_each_worked_out_once(run, tmp_path):
    outputs = '[outputs]\na0.expression = "y"\nb0.expression = "0 * y"\n' + "".join(
        f'a{k + 1}.expression = "a{k} + b{k}"\nb{k + 1}.expression = "a{k} - b{k}"\n'
        for k in range(20)
    )
    study = run(
        write_campaign(tmp_path, "def simulate(x, rng):\n    return rng.random()\n", rest=outputs)
    )
    np.testing.assert_allclose(study.samples("a20"), 2**10 * study.samples("y"))


def test_a_function_may_return_the_coordinates_by_name(run, tmp_path):
    model = 'def simulate(x, rng):\n    return {"t": [0, 5], "v": [x, rng.random()], "w": 1.0}\n'
    outputs = '[outputs]\nv.along = "t"\n'
    study = run(write_campaign(tmp_path / "a", model, rest=outputs))
    assert (study.outputs, study.coordinates().tolist()) == (["v", "w"], [0, 5])
    clash = write_campaign(tmp_path / "b", model, points=1, rest=outputs + 'w.expression = "v(5)"')
    with pytest.raises(CampaignError, match="has an `expression` too"):
        run(clash)


@pytest.mark.parametrize(
    ("keys", "short"),
    [
        ({}, [4, 3, 2, np.nan]),
        ({"after_end": "hold"}, [4, 3, 2, 2]),
        ({"after_end": 0}, [4, 3, 2, 0]),
        ({"interpolate": "previous"}, [4, 4, 2, np.nan]),
    ],
)
def test_a_run_that_ends_early_is_extended_only_on_request(keys, short):
    steps, table = table_of([([0, 0.1, 0.2, 0.1 + 0.2], [1, 2, 3, 4]), ([0, 0.2], [4, 2])], **keys)
    np.testing.assert_allclose(steps, [0, 0.1, 0.2, 0.3])
    np.testing.assert_allclose(table, [[1, 2, 3, 4], short])


def test_the_common_steps_follow_a_stiff_solver():
    times = [np.r_[0, np.geomspace(1e-9 * k, 1e3, 200)] for k in (1, 2, 3)]
    steps, table = table_of([(t, np.exp(-t / 1e-5)) for t in times])
    assert np.count_nonzero(steps < 1e-4) > 50
    np.testing.assert_allclose(table[0], np.exp(-steps / 1e-5), atol=0.01)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,T\n0,5\n2,9\n2,6\n3,7\n", {"column": "T", "along": "t"}),
        ("3 7\n2 6\n0 5\n", {"column": 2, "along": 1}),
        (json.dumps({"h": {"t": [0, 2, 3], "T": [5, 6, 7]}}), {"json": "h.T", "along": "t"}),
        ('[{"t": 0, "T": 5}, {"t": 2, "T": 6}, {"t": 3, "T": 7}]', {"json": "T", "along": "t"}),
        ("t=0 T=5\nhello\nt=2 T=6\nt=3 T=7\n", {"pattern": r"t=(\S+) T=(\S+)", "along": "t"}),
    ],
)
def test_a_curve_is_read_from_a_table_a_list_or_a_log(tmp_path, text, keys):
    (tmp_path / "out").write_text(text)
    output = Output("T", file="out", **keys)
    read = unpacked(_checked(output, _extract(output, tmp_path / "out")))
    np.testing.assert_array_equal(read, [[0, 2, 3], [5, 6, 7]])


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        (3.0, "1-D array"),
        ([], "no step"),
        ([1, np.nan], "NaN"),
        (([0, 1], [1, 2, 3]), "differ in number"),
        (([0, 2, 1], [1, 2, 3]), "turns back"),
    ],
)
def test_a_bad_curve_fails_its_run(value, fault):
    with pytest.raises(UnreadableError, match=fault):
        _checked(Output("T", along="t"), value)


@pytest.mark.parametrize(
    ("outputs", "fault"),
    [
        ('a = { along = "t", stream = true }', "Remove `stream`"),
        ("a = { steps = [1, 2] }", "belongs to a curve"),
        ('a = { along = "t", steps = [2, 1] }', "rising"),
        ('a = { along = "t", steps = { low = 0, high = 1, count = 1000000 } }', "at most 100,000"),
        ('a = { expression = "b" }\nb = { expression = "a + 1" }', "from itself"),
        ('a = {}\nb = { expression = "max(a)" }', "needs a curve"),
        ('a = {}\nb = { expression = "aa + 1" }', "'aa' is unknown"),
        ('a = { stream = true }\nb = { expression = "a + 1" }', "is a stream"),
        pytest.param(
            "a0 = {}\n" + "".join(f'a{k + 1}.expression = "a{k} + 1"\n' for k in range(60)),
            "a chain of over 50",
            id="chain",
        ),
    ],
)
def test_a_faulty_definition_is_refused_before_any_run(tmp_path, outputs, fault):
    file = write_campaign(tmp_path, simulator='command = "true"', rest=f"[outputs]\n{outputs}")
    with pytest.raises(CampaignError, match=rf"\[outputs\] [ab].*{fault}"):
        read_spec(file)


@pytest.fixture
def long_table():
    rng, rows = np.random.default_rng(0), []
    for run, x in enumerate(np.repeat(np.linspace(0, 1, 6), 8)):
        slope = rng.normal(1 + x, 0.1)
        rows += [(run, x, day, slope * day, slope) for day in (0, 1, 2, 4)[: 3 + (run > 0)]]
    return pd.DataFrame(rows, columns=["run", "x", "day", "ill", "slope"])


def imported(table, path, outputs=("ill", "slope"), **options):
    if isinstance(table, pd.DataFrame):
        table.to_csv(path, index=False)
    folder = path.with_suffix(".campaign")
    return campaign.open(campaign.import_runs(path, outputs, folder, **options).folder)


def assert_is_the_table(study):
    expected = study.samples("slope")[..., None] * [0, 1, 2, 4]
    expected[0, 0, -1] = np.nan
    assert list(study.inputs) == ["x"]
    assert expected.shape == (6, 8, 4)
    np.testing.assert_allclose(stored(study).ill, expected)
    assert stored(study).day.values.tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize("form", ["long", "by day", "no run", "wide"])
def test_curves_are_imported_long_or_wide(long_table, tmp_path, form):
    wide = long_table.pivot(index=["run", "x", "slope"], columns="day", values="ill")
    table = {
        "long": long_table,
        "by day": long_table.sort_values("day", kind="stable"),
        "no run": long_table.drop(columns="run"),
        "wide": wide.add_prefix("ill_").reset_index(),
    }[form]
    assert_is_the_table(imported(table, tmp_path / "runs.csv", along="day"))


@pytest.mark.parametrize("long", [False, True])
def test_an_export_of_curves_reads_back_and_is_not_added_twice(long_table, tmp_path, long):
    study, path = imported(long_table, tmp_path / "runs.csv", along="day"), tmp_path / "out.csv"
    campaign.export_runs(study, path, long=long)
    assert_is_the_table(imported(None, path, along="day" if long else None))
    assert campaign.import_runs(path, ["ill", "slope"], study.folder).known == 48


def test_a_column_that_changes_in_a_run_is_named(long_table, tmp_path):
    with pytest.raises(CampaignError, match="If 'ill' changes during a run"):
        imported(long_table.eval("dead = ill / 9"), tmp_path / "a.csv", "dead", along="day")


@pytest.mark.slow
def test_the_joint_emulator_is_kept_until_runs_are_added(long_table, tmp_path):
    study = imported(long_table[long_table.run < 40], tmp_path / "runs.csv", along="day")
    with pytest.warns(CampaignWarning, match="1 run of 40 of `ill` ended before day = 4"):
        joint = study.joint()
    law = joint.predict({"x": 0.5})
    assert law["slope"].ppf(0.9) == study.emulator("slope").predict({"x": 0.5}).ppf(0.9)
    assert law.of("ill(2)").mean() == pytest.approx(3, abs=0.15)
    written = (study.folder / "joint.npz").stat().st_mtime_ns
    assert study.joint().info["runs"] == 40
    assert (study.folder / "joint.npz").stat().st_mtime_ns == written
    imported(long_table, tmp_path / "runs.csv")
    with pytest.warns(CampaignWarning, match="ended before"):
        assert study.joint().info["runs"] == 48
    with pytest.raises(CampaignError, match=r"is a curve.*study\.joint"):
        study.emulator("ill")
