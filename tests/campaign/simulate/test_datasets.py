"""Outputs from HDF5 and NetCDF files, and from a parser that returns a dict."""

import sys

import h5py
import netCDF4
import numpy as np
import pytest

import campaign
from campaign._driver.simulator import make_simulator
from campaign._simulate.outputs import Parser, UnreadableError
from campaign._spec.reading import read_spec
from campaign._store.curves import unpacked
from campaign._store.layout import Layout
from tests.support.campaigns import edit, lines, write_campaign


def parse(folder, keys):
    rest = f"[outputs]\ny = {{ file = 'out', {keys} }}"
    spec = read_spec(write_campaign(folder, simulator="command = 'true'", rest=rest))
    value = Parser(make_simulator(spec, Layout(folder / "c")).spec).from_folder(folder)["y"]
    return np.array(unpacked(value) if "along" in keys else value).tolist()


@pytest.fixture
def hdf5(tmp_path):
    with h5py.File(tmp_path / "out", "w") as file:
        file["energy"], file["title"], file["time"] = 2.5, "text", [0, 10, 30]
        file["probe/T"], file["mesh/depth"] = [[1, 2], [3, 4], [5, 6]], [0.5, 1.5]
    return tmp_path


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("dataset = '/energy'", 2.5),
        ("dataset = 'time'", 30),
        ("dataset = 'probe/T[-1, 0]'", 5),
        ("dataset = 'time', stream = true, skip = 1", [10, 30]),
        ("dataset = 'probe/T[:, 1]', along = 'time'", [[0, 10, 30], [2, 4, 6]]),
        ("dataset = 'probe/T[1:, 1]', along = 'time'", [[10, 30], [4, 6]]),
        ("dataset = 'probe/T[0]', along = '/mesh/depth'", [[0.5, 1.5], [1, 2]]),
    ],
)
def test_a_dataset_gives_a_number_a_stream_or_a_curve(hdf5, keys, expected):
    assert parse(hdf5, keys) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("dataset = 'enrgy'", "no dataset `enrgy`.*energy"),
        ("dataset = 'probe'", "no dataset `probe`"),
        ("dataset = 'title'", "does not hold real numbers"),
        ("dataset = 'probe/T'", r"several axes.*T\[:, 0\]"),
        ("dataset = 'time[3]'", "index lies outside"),
        ("dataset = 'time', along = 'tim'", "no dataset `tim`"),
    ],
)
def test_a_dataset_that_cannot_be_read_says_why(hdf5, keys, message):
    with pytest.raises(UnreadableError, match=message):
        parse(hdf5, keys)


def test_a_file_that_was_cut_off_fails_its_run(hdf5):
    (hdf5 / "out").write_bytes((hdf5 / "out").read_bytes()[:900])
    with pytest.raises(UnreadableError, match="is damaged"):
        parse(hdf5, "dataset = 'energy'")


def test_without_h5py_no_run_starts(hdf5, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(campaign.CampaignError, match="pip install h5py"):
        parse(hdf5, "dataset = 'energy'")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
def test_netcdf_values_are_unpacked_and_missing_ones_fail(tmp_path, form):
    with netCDF4.Dataset(tmp_path / "out", "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("cell", 2)
        file.createVariable("time", "f8", ("time",))[:] = [0, 5, 7]
        file.createVariable("total", "f4")[...] = 4
        packed = file.createVariable("T", "i2", ("time", "cell"))
        packed.scale_factor, packed.add_offset = 0.5, 100.0
        packed[:] = [[100, 101], [102.5, 103], [104, 105]]
        file.createVariable("unfinished", "f4", ("time",))[:2] = [1, 2]
        file.createVariable("marked", "f8", ("cell",), fill_value=-999)[0] = 1
    assert parse(tmp_path, "dataset = 'total'") == 4
    assert parse(tmp_path, "dataset = 'T[:, 0]', along = 'time'") == [[0, 5, 7], [100, 102.5, 104]]
    assert parse(tmp_path, "dataset = 'T[0]', along = 'cell'") == [[0, 1], [100, 101]]
    for name in ("unfinished", "marked"):
        with pytest.raises(UnreadableError, match=r"NaN|never written"):
            parse(tmp_path, f"dataset = '{name}'")


def test_a_campaign_stores_a_curve_from_a_dataset(tmp_path, run):
    model = """
        import h5py
        def simulate(x):
            with h5py.File("out.h5", "w") as file:
                file["mesh/time"], file["T"] = [0, 2], [x, 2 * x]
    """
    rest = "[outputs]\nT = { file = 'out.h5', dataset = 'T', along = 'mesh/time' }"
    study = run(write_campaign(tmp_path, model, replicates=1, rest=rest))
    assert (study.samples("T")[:, 0] == study.inputs["x"][:, None] * [1, 2]).all()
    assert (study.folder / "samples.zarr" / "time").is_dir()


def test_one_parser_gives_many_outputs_and_another_key_is_no_renaming(tmp_path, run):
    model = f"""
        def read(folder):
            x = float((folder / "run.stdout").read_text().split()[0])
            print(x, file=open("{tmp_path}/calls", "a"), flush=True)
            return {{"a": x, "b": 2 * x, "c": 3 * x, "T": [x, 0], "time": [5, 6]}}
    """
    simulator = "command = 'echo {{ x }} {{ seed }}'\nkeep_folders = true"
    entries = "".join(f"{name}.function = 'model.py:read'\n" for name in "abT")
    rest = f"[outputs]\n{entries}T.along = 'time'"
    file = write_campaign(tmp_path, model, simulator=simulator, replicates=1, rest=rest)
    study = run(file)
    x = study.inputs["x"]
    assert (study.samples("b")[:, 0] == 2 * x).all()
    assert study._snapshot().curve("T").coordinates.tolist() == [5, 6]
    assert len(lines(tmp_path / "calls")) == 4
    edit(file, "b.function", "c.function")
    assert (run(file).samples("c")[:, 0] == 3 * x).all()
