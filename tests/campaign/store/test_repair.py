"""Each kind of loss is named on reading, and put right by the next run."""

import errno
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import campaign
from campaign._driver import driver
from campaign._store import imports, rescue, writer
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot
from campaign._store.tally import current_tally
from campaign._store.writer import writing
from tests.campaign.store.test_store import create, results
from tests.support.campaigns import edit, lines, write_campaign
from tests.support.in_process import InProcess

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")

SCRIPT = "echo $2 >> {log}; echo peak=1$2; echo mean=2$2; echo other=$1"
OUTPUTS = "[outputs]\ny.pattern = 'peak=(\\S+)'\nz.pattern = 'other=(\\S+)'"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(driver, "DaskBackend", InProcess)
    return lambda file, **options: campaign.run(
        file, workers=1, fit=False, progress=False, **options
    )


def write_program(folder, settings=""):
    (folder / "sim.sh").write_text(SCRIPT.format(log=folder / "log"))
    simulator = 'command = "sh sim.sh {{ x }} {{ seed }}"\n' + settings
    return write_campaign(folder, simulator=simulator, points=2, replicates=2, rest=OUTPUTS)


def exported(study, path):
    campaign.export_runs(study, path)
    return path.read_text()


@pytest.mark.parametrize(("settings", "made"), [("", 10), ("keep_folders = true", 8)])
def test_a_copy_with_old_values_and_a_new_status_is_found_out(tmp_path, run, settings, made):
    file = write_program(tmp_path, settings)
    edit(file, "replicates = 2", "replicates = 3")
    chunk = run(file).folder / "samples.zarr/y/c.0.0"
    old = chunk.read_bytes()
    edit(file, "replicates = 3", "replicates = 4")
    study = run(file)
    before = study.samples("y")
    chunk.write_bytes(old)
    with pytest.raises(campaign.CampaignError, match=r"y/c.0.0 .* out of date \(2 runs"):
        study.samples("y")
    assert (study.status().done, study.status().pending) == (6, 2)
    assert_array_equal(run(file).samples("y"), before)
    assert len(lines(tmp_path / "log")) == made


def test_lost_runs_are_redone_though_the_design_has_shrunk(tmp_path, run):
    file = write_program(tmp_path)
    before = run(file).samples("y")
    edit(file, "replicates = 2", "replicates = 1")
    shutil.rmtree(run(file).folder / "samples.zarr/y")
    assert_array_equal(run(file).samples("y"), before)


def test_lost_seeds_are_named_and_cost_no_run(tmp_path, run):
    study = run(file := write_program(tmp_path))
    before = exported(study, tmp_path / "runs.csv")
    (study.folder / "samples.zarr/seed/c.0.0").unlink()
    with pytest.raises(campaign.CampaignError, match=r"seed/c\.0\.0"):
        exported(study, tmp_path / "runs.csv")
    assert exported(run(file), tmp_path / "runs.csv") == before


def test_the_loss_of_an_output_that_no_file_declares_is_noticed(tmp_path):
    with writing(tmp_path) as opened:
        create(opened, 1)
        opened.add([replace(results(0), values={"a": np.ones(8), "b": np.ones(8)})])
    shutil.rmtree(tmp_path / "samples.zarr/a")
    with pytest.raises(campaign.CampaignError, match=r"samples\.zarr/a is missing"):
        campaign.open(tmp_path).samples("a")
    for _ in range(2):  # a second look must not take `b` for all that a run gives
        with writing(tmp_path) as opened:
            assert opened.tally.pending == 8


def test_a_stream_that_lost_a_later_chunk_is_not_read_short(tmp_path):
    with writing(tmp_path) as opened:
        create(opened, 1)
        opened.add([replace(results(0, points=2), values={"y": np.ones((2, 150_000))})])
    (tmp_path / "samples.zarr/y/c.1.0.2").unlink()
    with pytest.raises(campaign.CampaignError, match=r"y/c\.1\.0\.2 is damaged: it is missing"):
        campaign.open(tmp_path).samples()
    with writing(tmp_path):
        pass
    assert np.nansum(campaign.open(tmp_path).samples(), axis=(1, 2))[:2].tolist() == [150_000, 0]


def test_a_discarded_simulator_s_values_never_come_back(tmp_path, run):
    file = write_program(tmp_path, "keep_folders = true")
    campaign.check(file, workers=1)
    edit(file, "peak=", "mean=")
    campaign.check(file, workers=1)
    edit(tmp_path / "sim.sh", "peak=1$2", "peak=7")
    run(file)
    edit(file, "mean=", "peak=")
    assert (run(file).samples("y") == 7).all()


def test_a_shelved_value_does_not_return_to_a_run_that_was_done_again(tmp_path, run):
    run(file := write_program(tmp_path))
    edit(file, "peak=", "mean=")
    edit(tmp_path / "sim.sh", "peak=1$2", "peak=7")
    run(file, accept_change=True, redo_unparsed=True)
    edit(file, "mean=", "peak=")
    assert np.isnan(run(file).samples("y")).all()


def test_a_kill_before_new_parsers_are_recorded_leaves_the_old_values(tmp_path, run, monkeypatch):
    file = write_program(tmp_path, "keep_folders = true")
    study = run(file)
    peak = study.samples("y")
    for old, new in [("peak=", "mean="), ("mean=", "peak=")]:
        edit(file, old, new)
        run(file)
    edit(file, "peak=", "mean=")
    with monkeypatch.context() as patch:
        patch.setattr(writer, "write_manifest", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(file)
    assert_array_equal(run(study.folder).samples("y"), peak)


def test_a_late_result_of_an_earlier_parser_is_not_stored(tmp_path, run):
    study = run(file := write_program(tmp_path))
    layout = Layout(study.folder)
    provenance = Snapshot(layout).manifest.provenance
    late = replace(results(2, points=2), values={"y": np.zeros(2)}, provenance=provenance)
    edit(file, "peak=", "mean=")
    edit(file, "replicates = 2", "replicates = 3")
    campaign.check(file, workers=1)
    (layout.inbox / "late").write_bytes(late.encode())
    assert np.isnan(study.samples("y")[:, 2]).all()
    assert (run(file).samples("y")[:, 2] > 20).all()


@pytest.mark.parametrize("lost", ["status", "y", "z"])
def test_imported_values_survive_the_loss_of_any_array(tmp_path, run, lost):
    study = run(file := write_program(tmp_path))
    (tmp_path / "old.csv").write_text("x,y\n0.1,1.5\n0.1,1.7\n")
    campaign.import_runs(tmp_path / "old.csv", "y", file)
    before = study.samples("y")
    (study.folder / "samples.zarr" / lost / "c.0.0").write_bytes(b"")
    assert_array_equal(run(file).samples("y"), before)


def test_an_import_that_was_killed_before_it_was_copied_gets_its_copy(tmp_path):
    (tmp_path / "old.csv").write_text("x,y\n0.1,1.5\n0.2,1.7\n")
    folder = campaign.import_runs(tmp_path / "old.csv", "y", tmp_path / "old").folder
    for lost in ("imports", "samples.zarr/y"):
        shutil.rmtree(folder / lost)
        with writing(folder):
            pass
    assert campaign.open(folder).samples().tolist() == [[1.5], [1.7]]


@pytest.mark.parametrize("has_its_copy", [True, False])
def test_an_import_that_the_manifest_missed_is_not_doubled(tmp_path, has_its_copy):
    (tmp_path / "old.csv").write_text("x,y\n0.1,1\n0.2,2\n")
    (tmp_path / "new.csv").write_text("x,y\n0.3,1\n0.4,2\n")  # whole, so they may agree by chance
    layout = Layout(campaign.import_runs(tmp_path / "old.csv", "y", tmp_path / "old").folder)
    manifest = layout.manifest.read_bytes()
    campaign.import_runs(tmp_path / "new.csv", "y", layout.root)
    layout.manifest.write_bytes(manifest)
    if not has_its_copy:
        max(layout.imports.iterdir()).unlink()
    assert campaign.import_runs(tmp_path / "new.csv", "y", layout.root).known == 2


def test_redoing_is_not_advised_for_runs_outside_the_design(tmp_path, run, caplog):
    run(file := write_program(tmp_path))
    edit(file, "peak=", "mean=")
    edit(file, "replicates = 2", "replicates = 1")
    run(file, redo_unparsed=True)
    assert "--redo-unparsed" in caplog.text
    edit(file, "mean=", "peak=1")
    run(file)
    caplog.clear()
    edit(file, "peak=1", "mean=")  # which brings back the values of the first replicate
    run(file)
    assert "cannot be parsed again for 2 runs" in caplog.text
    assert "--redo-unparsed" not in caplog.text


def test_resume_repairs_a_folder_whose_simulator_has_gone(tmp_path, run):
    study = run(write_program(tmp_path))
    before = study.samples("y")
    (tmp_path / "sim.sh").unlink()
    (study.folder / "samples.zarr/status/c.0.0").write_bytes(b"")
    assert_array_equal(campaign.resume(study.folder).samples("y"), before)


def test_resume_repairs_a_folder_with_no_simulator(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(imports, "MOST_RUNS", 0)  # as for a table too large to copy
    (tmp_path / "old.csv").write_text("x,a,b\n0.1,1.5,3\n0.2,1.7,4\n")
    folder = campaign.import_runs(tmp_path / "old.csv", ["a", "b"], tmp_path / "old").folder
    for name in ("status", "b"):
        (folder / "samples.zarr" / name / "c.0.0").write_bytes(b"")
    with pytest.raises(campaign.CampaignError, match="campaign resume"):
        campaign.open(folder).samples("a")
    assert campaign.resume(folder).samples("a").tolist() == [[1.5], [1.7]]
    assert "lost `b`" in caplog.text
    assert "--replace" in caplog.text


@pytest.mark.parametrize("also", [[], ["spare.zip"], ["spare.zip", "tally.npz"]])
def test_a_purge_of_the_files_written_once_costs_no_run(tmp_path, run, also):
    run(file := write_program(tmp_path))
    edit(file, "points = 2", "points = 3")  # so the points are not those of a new design
    study = run(file)
    before = exported(study, tmp_path / "runs.csv")
    for pattern in ("campaign.json", "plan.npz", "zarr.json", *also):
        for path in study.folder.rglob(pattern):
            path.unlink()
    assert exported(study.folder, tmp_path / "runs.csv") == before
    assert exported(run(file), tmp_path / "runs.csv") == before
    assert len(lines(tmp_path / "log")) == 6


def test_the_stored_counts_are_not_trusted_beside_an_earlier_plan(tmp_path, run):
    layout = Layout(run(file := write_program(tmp_path)).folder)
    earlier = layout.plan.read_bytes()
    edit(file, "points = 2", "points = 3")
    run(file)
    assert current_tally(layout).done.tolist() == [2, 2, 2]
    layout.plan.write_bytes(earlier)
    assert current_tally(layout) is None
    assert run(file).status().done == len(lines(tmp_path / "log")) == 6


def test_samples_with_no_manifest_are_not_credited_to_another_simulator(tmp_path, run):
    study = run(file := write_program(tmp_path))
    for name in ("campaign.json", "spare.zip"):
        (study.folder / name).unlink()
    edit(tmp_path / "sim.sh", "peak=1", "peak=3")
    with pytest.raises(campaign.CampaignError, match="--accept-change"):
        run(file)
    assert run(file, accept_change=True).status().done == 4


@pytest.mark.parametrize("lost", ["plan.npz", "zarr.json", "campaign.json"])
def test_a_purged_folder_of_the_first_release_is_recovered(tmp_path, lost):
    shutil.unpack_archive(Path(__file__).with_name("version1.tar.gz"), tmp_path, filter="data")
    study = campaign.open(tmp_path / "study.toml")
    before = {name: study.samples(name) for name in study.outputs}
    table = exported(study, tmp_path / "runs.csv")
    for path in study.folder.rglob(lost):
        path.unlink()
    cells = [sorted(line.split(",")) for line in table.splitlines()]
    again = exported(study.folder, tmp_path / "runs.csv")
    assert [sorted(line.split(",")) for line in again.splitlines()] == cells
    if lost != "campaign.json":
        with writing(study.folder):
            pass
        for name, samples in before.items():
            assert_array_equal(study.samples(name), samples)


@pytest.mark.parametrize("has_other_disk", [True, False])
def test_a_full_disk_does_not_cost_a_long_run(tmp_path, monkeypatch, has_other_disk):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder, long = tmp_path / "study", replace(results(0), duration=np.full(8, 3600.0))
    monkeypatch.setattr(rescue, "_places", lambda: [tmp_path / "home"] * has_other_disk)
    with monkeypatch.context() as patch, pytest.raises(campaign.CampaignError, match="space"):  # noqa: PT012, SIM117
        with writing(folder) as opened:
            create(opened, 1)
            write = os.write
            patch.setattr(os, "write", full)
            patch.setattr(writer.time, "sleep", lambda _: patch.setattr(os, "write", write))
            opened.add([long])
    with writing(folder.rename(tmp_path / "moved")) as opened:
        assert opened.tally.done.sum() == 8
    assert not list(tmp_path.glob("home/*"))


@pytest.mark.parametrize("key", ["points", "replicates"])
@pytest.mark.parametrize("has_spare", [True, False])
def test_a_plan_from_an_old_backup_drops_no_value(tmp_path, run, key, has_spare):
    layout = Layout(run(file := write_program(tmp_path)).folder)
    old = layout.plan.read_bytes()
    edit(file, f"{key} = 2", f"{key} = 3")
    before = run(file).samples("y")
    layout.plan.write_bytes(old)
    if not has_spare:
        layout.spare.unlink()
    assert_array_equal(run(file).samples("y"), before)
    if has_spare:
        assert len(lines(tmp_path / "log")) == 6
    else:
        (copy,) = layout.set_aside.glob("samples-*/samples.zarr")
        assert_array_equal(xarray.open_zarr(copy, chunks=None)["y"], before)


def test_a_chunk_that_is_damaged_under_a_driver_is_set_aside_before_it_is_replaced(tmp_path):
    with writing(tmp_path) as opened:
        create(opened, 2)
        opened.add([results(0)])
        opened.flush()
        chunk = tmp_path / "samples.zarr/y/c.0.0"
        chunk.write_bytes(damaged := chunk.read_bytes() + b"\0")
        opened.add([results(1)])
    assert [path.read_bytes() for path in tmp_path.glob("set-aside/damaged-*")] == [damaged]
    with writing(tmp_path) as opened:
        assert (opened.tally.done.sum(), opened.tally.pending) == (8, 8)
