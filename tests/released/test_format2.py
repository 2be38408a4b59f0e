"""A folder of format 2 opens whole, and its emulator files of version 2 give the same laws.

`format2.tar.gz` was written by 0.2.0, with what `answers` gave in `answers.npz`. Never regenerate
it. The cache and the `reserve` filler file were left out.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import campaign
import emulators

AT = {"x": [0.3, 0.6], "load": [1.0, 1.1], "kind": ["new", "worn"]}
OUTPUTS = ("size", "grains", "wear")


def answers(folder):
    study, joint = campaign.open(folder), emulators.load(folder / "joint.npz").predict(AT)
    found = {name: study.samples(name) for name in OUTPUTS}
    for name in ("size", "grains"):
        law = emulators.load(folder / "emulators" / f"{name}.npz").predict(AT)
        found[f"quantiles of {name}"] = law.ppf([0.01, 0.3, 0.7, 0.99])
    found["mean curve"] = joint["wear"].mean()
    found["mean ratio"] = joint.of("max(wear) / size").mean()
    return found


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format2.tar.gz"), tmp_path, filter="tar")
    return tmp_path / "study.campaign"


def test_samples_and_laws_are_as_they_were(folder):
    found = answers(folder)
    with np.load(folder.with_name("answers.npz")) as recorded:
        assert set(recorded) == set(found)
        for name, values in recorded.items():
            np.testing.assert_allclose(found[name], values, rtol=0 if name in OUTPUTS else 1e-6)


@pytest.mark.filterwarnings("error::campaign.CampaignWarning")
def test_it_is_extended_with_no_complaint(folder, client):
    file, before = folder.with_name("study.toml"), campaign.open(folder).samples("wear")
    file.write_text(file.read_text().replace("replicates = 25", "replicates = 26"))
    study = campaign.run(file, client=client, fit=False, progress=False)
    assert study.status().pending == 0
    np.testing.assert_array_equal(study.samples("wear")[:, :-1], before)
