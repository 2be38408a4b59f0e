"""The solver is known by what the worker finds, whatever the driver's own PATH holds."""

import dataclasses
import os

import pytest

import campaign
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest, write_manifest
from tests.support.campaigns import edit, write_campaign
from tests.support.supervised import Supervised

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")]


def install(path, script):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.parametrize("command", ["solver {{ x }}", "sh run.sh", "$MODULE/solver"])
def test_a_module_that_loads_another_version_is_refused(tmp_path, monkeypatch, command):
    (tmp_path / "run.sh").write_text("cd .\nsolver")
    run, path = Supervised(tmp_path, f'command = "{command}"'), os.environ["PATH"]

    def job(module, version):
        install(tmp_path / module / "solver", f"echo {version}")
        monkeypatch.setenv("PATH", f"{tmp_path / module}:{path}")
        monkeypatch.setenv("MODULE", str(tmp_path / module))
        return run.job()

    assert job("1.0", 1).results.good.all()
    assert job("a-copy", 1).results.good.all()
    refused = job("2.0", 2)
    assert refused.results is None
    assert f"{tmp_path}/2.0/solver, which differs from the {tmp_path}/1.0" in str(refused.fault)


@pytest.mark.parametrize(
    "command", ["apptainer exec {}/a.sif go", "docker run --rm -v a:b img:1 go"]
)
def test_a_container_image_that_changed_is_refused(tmp_path, monkeypatch, command):
    image = f'test "$1" = image || exec echo 1; test "$5" = img:1 && cat {tmp_path}/a.sif'
    for engine in ("apptainer", "docker"):
        install(tmp_path / "bin" / engine, image)
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")
    (tmp_path / "a.sif").write_text("sha256:aa")
    run = Supervised(tmp_path, f'command = "{command.format(tmp_path)}"')
    assert run.job().results.good.all()
    (tmp_path / "a.sif").write_text("sha256:bb")
    assert "changed: on" in str(run.job().fault)


def test_a_version_that_only_workers_see_can_be_accepted_and_that_is_recorded(tmp_path, run):
    install(solver := tmp_path / "bin" / "solver", "echo 1")
    file = write_campaign(
        tmp_path, simulator=f'command = "$HERE/solver"\nenv.HERE = "{solver.parent}"'
    )
    run(file)
    install(solver, "echo 2.0")
    edit(file, "replicates = 3", "replicates = 4")
    with pytest.raises(campaign.CampaignError, match=r"solver` changed.*--accept-change"):
        run(file)
    study = run(file, accept_change=True)
    assert (study.samples() == [1, 1, 1, 2]).all()
    assert "solver" in read_manifest(Layout(study.folder)).history[-1]["changes"][0]


def test_env_is_tracked_but_a_folder_that_never_recorded_it_adopts_it(tmp_path, run):
    file = write_campaign(tmp_path, simulator='command = "echo $A"\nenv.A = 1')
    layout = Layout(run(file).folder)
    edit(file, "env.A = 1", "env.A = 2")
    with pytest.raises(campaign.CampaignError, match=r"\[simulator\] env changed"):
        run(file)
    manifest = read_manifest(layout)
    older = {key: value for key, value in manifest.fingerprints.items() if "env" not in key}
    write_manifest(layout, dataclasses.replace(manifest, fingerprints=older))
    assert run(file).status().done == 12
