import errno
import json
import os
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
import xarray

import campaign
import emulators
from campaign._plan.plan import Plan
from campaign._store import arrays, flush
from campaign._store.manifest import Manifest
from campaign._store.results import Results, decode
from campaign._store.snapshot import Snapshot
from campaign._store.writer import Writer, writing
from tests.support.campaigns import lines, write_campaign

LOGGING = """
    def simulate(x, seed, rng):
        with open("log", "a") as log:
            print(seed, file=log)
        return x + rng.normal()
"""


def results(replicate, points=8):
    point = np.arange(points)
    ones = np.ones(points, int)
    return Results(
        point, ones * replicate, ones, ones * 1.0, -ones, {"y": point + 100.0 * replicate}
    )


def create(writer, replicates):
    columns = {"x": np.arange(8.0)}
    plan = Plan.empty(columns).with_points(columns).with_replicates(range(8), replicates)
    writer.create(Manifest({"x": emulators.Input(0, 7)}), plan)


def test_a_torn_or_damaged_record_is_skipped_and_the_others_are_kept():
    records = [results(replicate).encode() for replicate in range(3)]
    for cut in range(len(records[2])):
        assert len(list(decode(records[0] + records[2][:cut]))) == 1
    for place in range(len(records[1])):
        flipped = bytearray(records[1])
        flipped[place] ^= 1
        found = decode(records[0] + flipped + records[2])
        assert [batch.replicate[0] for batch in found] == [0, 2]


@pytest.mark.parametrize("writes", range(5))
def test_a_crash_at_any_step_of_a_flush_loses_nothing(tmp_path, monkeypatch, writes):
    write, left = flush.GroupWriter.write, iter(range(writes))

    def failing(*arguments):
        if next(left, None) is None:
            raise OSError("crash")
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="crash"):  # noqa: PT012, SIM117
        with writing(tmp_path) as writer:
            create(writer, 2)
            patch.setattr(flush.GroupWriter, "write", failing)
            writer.add([results(0), results(1)])
            writer.flush()
    expected = np.arange(8)[:, None] + [0, 100]
    assert (campaign.open(tmp_path).samples() == expected).all()
    assert campaign.open(tmp_path).status().done == 16
    with writing(tmp_path):
        pass
    data = xarray.open_zarr(tmp_path / "samples.zarr")
    assert (data["y"] == expected).all()
    assert (data["seed"] == 1).all()
    assert (data["duration"] == 1).all()


def test_a_crash_half_way_through_a_long_stream_does_not_cut_it_short(tmp_path, monkeypatch):
    stream, write = np.arange(100_000.0)[None], arrays.write_atomically

    def failing(path, content):
        if path.name == "c.0.0.1":
            raise OSError("crash")
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="crash"):  # noqa: PT012
        patch.setattr(arrays, "write_atomically", failing)
        with writing(tmp_path) as writer:
            create(writer, 1)
            writer.add([replace(results(0, points=1), values={"y": stream})])
    with writing(tmp_path):
        pass
    assert np.array_equal(campaign.open(tmp_path).samples()[0], stream)


def test_a_reader_never_sees_a_wrong_value_or_fewer_runs_than_before(tmp_path):
    def write(writer):
        for replicate in range(30):
            writer.add([results(replicate)])
            if replicate % 2:
                writer.flush()

    with writing(tmp_path) as writer:
        create(writer, 30)
        thread = threading.Thread(target=write, args=[writer])
        thread.start()
        counts = [0]
        while counts[-1] < 240:
            values = campaign.open(tmp_path).samples()
            known = ~np.isnan(values)
            assert (values == np.arange(8)[:, None] + 100 * np.arange(30))[known].all()
            counts.append(known.sum())
        thread.join()
    assert counts == sorted(counts)


def test_a_finished_run_never_changes(tmp_path):
    with writing(tmp_path) as writer:
        create(writer, 1)
        writer.add([results(0)])
        writer.add([results(0).failing("late")])
    assert campaign.open(tmp_path).status().done == 8


def test_a_result_left_in_the_inbox_counts_at_once_and_is_not_redone(tmp_path, run, monkeypatch):
    file = write_campaign(
        tmp_path,
        "import time\n"
        + LOGGING.replace("\n    ", "\n").replace("return", "time.sleep(1); return"),
        points=2,
        replicates=1,
    )
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "add", lambda self, batches: batches and 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(file)
    assert campaign.open(file).status().done >= 1
    assert run(file).status().done == 2
    assert len(lines(tmp_path / "log")) <= 3  # the other run may have been in progress


def test_xarray_shows_the_named_inputs_and_outputs(tmp_path, run, recwarn):
    model = "def simulate(x, part):\n    return {'gain': x, 'a': [1, 2], 'b': [1, 2, 3]}"
    study = run(write_campaign(tmp_path, model, inputs='x = [0, 1]\npart.choices = ["é", "b"]'))
    data = xarray.open_zarr(study.folder / "samples.zarr")
    assert data["part"].values.tolist() == study.inputs["part"].tolist()
    assert (data["gain"] == data["x"]).all()
    assert data["a"].dims == ("point", "replicate", "sample")
    assert (data["status"] == 1).all()
    assert data["seed"].dtype == np.int64
    assert (data["duration"] > 0).all()
    assert study.samples("a").shape == (4, 3, 2)
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]


@pytest.mark.parametrize(
    ("array", "harm", "redone"),
    [("y", "flip", 12), ("y", "empty", 12), ("y", "delete", 12), ("status", "flip", 0)],
)
def test_a_damaged_chunk_is_named_never_read_and_repaired(
    tmp_path, run, caplog, array, harm, redone
):
    file = write_campaign(tmp_path, LOGGING)
    study = run(file)
    before, chunk = study.samples(), study.folder / "samples.zarr" / array / "c.0.0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 4
    chunk.unlink() if harm == "delete" else chunk.write_bytes(content * (harm == "flip"))
    with pytest.raises(campaign.CampaignError, match=f"{array}/c.0.0"):
        study.samples()
    assert (run(file).samples() == before).all()
    assert f"{array}/c.0.0" in caplog.text
    assert len(lines(tmp_path / "log")) == 12 + redone


def test_a_folder_of_a_later_format_is_refused(tmp_path):
    with writing(tmp_path) as writer:
        create(writer, 1)
    manifest = json.loads((tmp_path / "campaign.json").read_text())
    assert manifest["format"] == 2
    (tmp_path / "campaign.json").write_text(json.dumps(manifest | {"format": 3}))
    with pytest.raises(campaign.CampaignError, match="Upgrade"):
        campaign.open(tmp_path)
    with pytest.raises(campaign.CampaignError, match="Upgrade"), writing(tmp_path):
        pass  # the spare, which is of this format, must not be put in its place


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    file = write_campaign(tmp_path)
    with pytest.raises(campaign.CampaignError, match="holds other files"):
        campaign.run(file, dir=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.py", "study.toml"]


def test_a_moved_campaign_resumes(tmp_path, run, client):
    file = write_campaign(tmp_path / "here")
    campaign.check(file, client=client)
    shutil.move(tmp_path / "here", tmp_path / "there")
    study = campaign.resume(tmp_path / "there" / "study.campaign", client=client, fit=False)
    assert study.status().done == 12


@pytest.mark.parametrize("path", ["y/zarr.json", "status/zarr.json", "zarr.json", "status/c.0.0"])
def test_lost_metadata_or_status_costs_no_run(tmp_path, path):
    with writing(tmp_path) as writer:
        create(writer, 2)
        writer.add([results(0)])
    (tmp_path / "samples.zarr" / path).unlink()
    if not path.endswith("zarr.json"):
        with pytest.raises(campaign.CampaignError, match=path):
            campaign.open(tmp_path).samples()
    with writing(tmp_path) as writer:
        writer.add([results(1)])
    assert (campaign.open(tmp_path).samples() == np.arange(8)[:, None] + [0, 100]).all()


def test_results_that_the_disk_refused_are_saved_when_it_has_room_again(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with writing(tmp_path) as writer:
        create(writer, 2)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", full)
            with pytest.raises(OSError, match="No space"):
                writer.add([results(0)])
        writer.add([results(1)])
        assert not np.isnan(campaign.open(tmp_path).samples()).any()


def test_samples_that_have_lost_their_manifest_are_set_aside_with_a_warning(tmp_path, caplog):
    for _ in range(2):
        assert not caplog.text
        for name in ("campaign.json", "spare.zip"):
            (tmp_path / name).unlink(missing_ok=True)
        with writing(tmp_path) as writer:
            create(writer, 1)
    (old,) = tmp_path.glob("set-aside/*/samples.zarr")
    assert f"old samples are in {old.parent}" in caplog.text


def test_an_output_s_kind_is_stored_and_is_known_while_it_is_only_journalled(tmp_path):
    batch = results(0)
    batch = replace(batch, values={**batch.values, "trace": np.ones((8, 1))})
    with writing(tmp_path) as writer:
        create(writer, 2)
        writer.add([batch])
        journalled = Snapshot(writer.layout)
        assert [journalled.kind(name) for name in ("y", "trace")] == ["scalar", "stream"]
    data = xarray.open_zarr(tmp_path / "samples.zarr")
    assert [data[name].attrs["output_kind"] for name in ("y", "trace")] == ["scalar", "stream"]
    assert (Snapshot(writer.layout).has_value("trace") == [True, False]).all()
