"""What the examples in docstrings can count on. `scripts/docs` runs them."""

import shutil

import numpy as np
import pytest

import campaign
import emulators


@pytest.fixture(scope="session")
def starter_folder(tmp_path_factory):
    """The campaign that `campaign init` writes, run and fitted."""
    folder = tmp_path_factory.mktemp("starter")
    campaign.init(folder)
    campaign.run(folder / "study.toml", workers=1, progress=False)
    return folder


@pytest.fixture(autouse=True)
def _example_setting(request):
    """Each docstring gets its own folder and queue; in `campaign`, also a finished `study`."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    folder, monkeypatch = map(request.getfixturevalue, ("tmp_path", "monkeypatch"))
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder / "state"))
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = request.node.dtest.globs
    names.update(np=np, campaign=campaign, emulators=emulators)
    if request.node.name.startswith("campaign"):
        shutil.copytree(request.getfixturevalue("starter_folder"), folder, dirs_exist_ok=True)
        names["study"] = campaign.open("study.toml")
