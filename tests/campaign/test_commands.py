"""The path of a new user, through the real command."""

import csv
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import campaign
import emulators
from tests.support.campaigns import cli, cli_json, command, edit, needs, write_campaign

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, client):
    model = """
        def simulate(x, part, rng):
            return {"a": 3 * x + (part == "=big") + rng.normal(), "b": rng.exponential()}
    """
    file = write_campaign(
        tmp_path_factory.mktemp("fitted"),
        model,
        inputs='x = [0, 1]\npart.choices = ["small", "=big"]',
        points=20,
        replicates=300,
        rest="[outputs]\na = {}\nb.low = 0",
    )
    campaign.run(file, client=client, progress=False)
    return file


def test_init_check_and_run_end_with_a_prediction_and_a_command_that_works(tmp_path):
    cli("init", "new study", cwd=tmp_path)
    assert "exists already" in cli("init", "new study", cwd=tmp_path, code=2).stderr
    checked = cli("check", "new study/study.toml", cwd=tmp_path).stdout
    assert "margin = " in checked
    assert "core-hours" in checked
    assert campaign.open(tmp_path / "new study/study.toml").status().done == 1
    done = cli("run", "new study/study.toml", cwd=tmp_path)
    assert "8,000 of 8,000 runs done, 0 failed" in done.stderr
    assert "95% quantile" in done.stdout
    suggested = next(line for line in done.stdout.splitlines() if " predict " in line)
    assert "99% quantile" in cli(*shlex.split(suggested)[1:], cwd=tmp_path).stdout


def test_the_help_of_init_names_every_example():
    named = re.findall(r"[\w-]+", cli("init", "--help").stdout.replace("-\n", "-"))
    assert {path.parent.name for path in ROOT.glob("examples/*/*.toml")} <= set(named)


def test_predictions_agree_with_the_closed_form(fitted):
    at = ["--at", "x=0.5", "--at", "part==big", "--quantile", 0.9, "--below", 2, "--above", -0.5]
    (answer,) = cli_json("predict", fitted.with_suffix(".campaign") / "emulators/a.npz", *at)
    truth = stats.norm(2.5)
    assert answer["q0.9"] == pytest.approx(truth.ppf(0.9), abs=0.15)
    assert answer["below:2"] == pytest.approx(truth.cdf(2), abs=0.05)
    assert answer["above:-0.5"] == pytest.approx(truth.sf(-0.5), abs=0.01)
    assert answer["band"]["mean"][0] < answer["mean"] < answer["band"]["mean"][1]
    assert campaign.open(fitted).emulator("b").bounds[0] == 0


def test_predict_takes_any_quantity_of_one_output_or_of_all(fitted):
    words = ["--at", "x=0.5", "--at", "part=small", "--of", "between:1:2", "--of", "a:q99.9%"]
    a, b = cli_json("predict", fitted, *words)
    assert a["between:1:2"] == pytest.approx(np.diff(stats.norm(1.5).cdf([1, 2]))[0], abs=0.03)
    assert b["between:1:2"] == pytest.approx(np.diff(stats.expon.cdf([1, 2]))[0], abs=0.03)
    assert list(a["band"]) == ["mean", "std", "q0.999", "between:1:2"]
    assert list(b["band"]) == ["mean", "std", "between:1:2"]
    only = campaign.predict(fitted, {"x": 0.5, "part": "small"}, of="b:outside:1:2")
    assert list(only) == ["b"]
    assert only["b"].values["outside:1:2"] == pytest.approx([1 - b["between:1:2"]])


def test_a_table_of_points_gives_a_table_of_answers(fitted, tmp_path):
    (tmp_path / "p.csv").write_text("part,x\nsmall,0.2\n=big,0.8\n")
    printed = cli("predict", fitted, "--points", tmp_path / "p.csv").stdout
    rows = list(csv.DictReader(printed.splitlines()))
    assert [float(row["a:mean"]) for row in rows] == pytest.approx([0.6, 3.4], abs=0.1)
    assert not rows[1]["part"].startswith("=")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--at", "x=0.5"], "--at part="),
        (["--at", "x=0,5", "--at", "part=small"], "not a number"),
        (["--at", "x=0.5", "--at", "part=small", "--quantile", 99], "between 0 and 1"),
        (["--at", "x=0.5", "--at", "part=small", "--output", "c"], "no output `c`"),
    ],
)
def test_a_bad_question_gets_a_clear_error(fitted, words, message):
    assert message in cli("predict", fitted, *words, code=2).stderr


def test_trying_another_method_never_replaces_the_current_emulator(fitted, tmp_path):
    current = fitted.with_suffix(".campaign") / "emulators" / "a.npz"
    before = current.read_bytes()
    words = ["--method", "kernel", "--set", "distance=hellinger", "--output", "a"]
    cli("fit", fitted, *words, "--out", tmp_path / "k.npz")
    assert emulators.load(tmp_path / "k.npz").info["options"] == {"distance": "hellinger"}
    assert current.read_bytes() == before


def test_a_fit_on_workers_equals_the_fit_in_process(fitted, client, monkeypatch):
    from campaign._cluster.executor import ClusterExecutor

    study = campaign.open(fitted)
    submitted, submit = [], ClusterExecutor.submit
    monkeypatch.setattr(ClusterExecutor, "worthwhile_seconds", 0)
    monkeypatch.setattr(ClusterExecutor, "submit", lambda *a: submitted.append(1) or submit(*a))
    spread = study.fit("a", "mmp", client=client, rank=3)["a"]
    alone = emulators.fit(study.inputs, study.samples("a"), "mmp", inputs=spread.inputs, rank=3)
    assert submitted
    assert np.array_equal(
        spread.predict(study.inputs).ppf(0.3), alone.predict(study.inputs).ppf(0.3)
    )


def test_a_large_fit_starts_a_cluster_of_its_own(tmp_path, run):
    file = write_campaign(tmp_path, points=400, replicates=3)
    run(file)
    assert cli_json("fit", file, "--method", "shape")["y"]["points"] == 400


def test_a_missing_study_gets_a_clear_error(tmp_path):
    assert "no campaign in" in cli("status", tmp_path / "absent", code=2).stderr
    assert "campaign init" in cli("run", tmp_path / "absent.toml", code=2).stderr


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = command("run", write_campaign(tmp_path), "--no-fit", "--json")
    shown = b""
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(theirs)
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                shown += os.read(ours, 4096)
        assert json.load(process.stdout)["done"] == 12
    assert "━" in shown.decode()
    assert "12 of 12 runs done, 0 failed" in shown.decode()


@pytest.mark.parametrize(
    "example", ["toy1", "toy2", pytest.param("ngspice", marks=needs("ngspice"))]
)
def test_an_example_runs_and_its_replicates_differ_and_repeat(tmp_path, run, example):
    file = campaign.init(tmp_path, example)
    file.write_text(file.read_text().partition("[design]")[0] + "[design]\npoints=3\nreplicates=4")
    study = run(file)
    assert len(np.unique(study.samples())) == 12
    assert study.replay(1, 2).same


@needs("lmp")
def test_the_lammps_example_streams_two_outputs(tmp_path, run):
    file = campaign.init(tmp_path, "lammps")
    edit(file, "points = 16", "points = 3")
    study = run(file, fit=True)
    assert study.samples("pressure").shape == study.samples("energy").shape == (3, 1, 200)
    assert study.emulator("energy").predict({"temperature": 2, "density": 0.5}).mean() < 0


def test_random_kills_lose_and_repeat_nothing():
    subprocess.run([sys.executable, ROOT / "scripts/fault_test.py", "--kills", "5"], check=True)
