"""A folder of format 1 must open, whole, and resume in every later release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import campaign
from campaign._store import writer
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot


@pytest.fixture
def file(tmp_path):
    """Its driver was killed with one run in the journal and another in the inbox."""
    shutil.unpack_archive(Path(__file__).with_name("version1.tar.gz"), tmp_path, filter="data")
    return tmp_path / "study.toml"


def check_samples(study, done):
    """The archive's simulator gives a known function of the inputs and the seed."""
    snapshot, inputs = study._snapshot(), study.inputs
    level = inputs["x"] + [len(part) for part in inputs["part"]]
    y = level[:, None] + snapshot.record("seed") % 1000 / 1000
    y = np.where(snapshot.record("status") == 1, y, np.nan)
    assert np.isfinite(y).sum() == study.status().done == done
    assert_array_equal(study.samples("y"), y)
    assert_array_equal(study.samples("trace"), y[..., None] * [1, 2, 3])


def test_it_opens_with_every_run_and_its_emulator(file):
    study = campaign.open(file)
    check_samples(study, 19)
    assert (study.status().failed, study.status().pending) == (2, 15)
    with pytest.warns(campaign.CampaignWarning, match="older than"):
        law = study.emulator("y").predict({"x": 0.5, "part": "film"})
    assert_allclose(law.ppf([0.1, 0.9]), [4.8036026, 5.5441043], rtol=1e-6)


def test_it_resumes_as_the_same_campaign(file, client):
    before = campaign.open(file)._snapshot().record("duration")
    study = campaign.run(file, client=client, fit=False)
    after = study._snapshot()
    check_samples(study, np.count_nonzero(after.record("seed") % 7))
    assert_array_equal(after.record("duration")[before > 0], before[before > 0])


def test_it_is_marked_as_format_2_before_any_array_is_changed(file, monkeypatch):
    layout = Layout(file.with_suffix(".campaign"))
    check_samples(campaign.open(file), 19)
    assert json.loads(layout.manifest.read_text())["format"] == 1  # reading changes nothing
    monkeypatch.setattr(writer, "GroupWriter", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError), writer.writing(layout.root):
        pass
    assert json.loads(layout.manifest.read_text())["format"] == 2
    check_samples(campaign.open(file), 19)


@pytest.mark.parametrize("restored", ["c.0.0", "*"])
def test_a_backup_of_format_1_is_trusted_only_as_a_whole_array(file, restored):
    folder = file.with_suffix(".campaign")
    backup = {path: path.read_bytes() for path in folder.glob(f"samples.zarr/y/{restored}")}
    with writer.writing(folder):
        pass
    before = campaign.open(file).samples("y")
    for path, content in backup.items():
        path.write_bytes(content)
    if restored == "*":  # it lacks the two runs that were in the journal and the inbox
        assert np.count_nonzero(campaign.open(file).samples("y") == before) == 17
    else:
        with pytest.raises(campaign.CampaignError, match="earlier release"):
            campaign.open(file).samples("y")


def test_its_outputs_have_kinds_though_it_stored_none(file):
    snapshot = Snapshot(Layout(file.with_suffix(".campaign")))
    assert [snapshot.kind(name) for name in ("y", "trace")] == ["scalar", "stream"]
