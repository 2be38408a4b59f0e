import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import campaign
from tests.support.campaigns import cli, write_campaign

MODEL = "def simulate(gap, load, part, rng): return gap * load + len(part) + rng.normal()"
TABLES = """gap = [0, 1]
load = { distribution = "normal", mean = 5, std = 2 }
part = { choices = ["film", "ceramic"] }"""
INPUTS = {"gap": (0, 1), "load": stats.norm(5, 2), "part": ["film", "ceramic"]}


def simulate(gap, load, part, rng):
    return gap * load + len(part) + rng.normal()


class Scaled:
    def __init__(self, gain):
        self.gain = gain

    def __call__(self, x, rng):
        return self.gain * x + rng.normal()


@pytest.fixture
def run(tmp_path, client):
    options = {"dir": tmp_path / "python.campaign", "client": client, "progress": False}
    options |= {"inputs": {"x": (0, 1)}, "points": 4, "replicates": 3, "fit": False}
    return lambda function, **changes: campaign.run(function, **options | changes)


def test_a_file_and_a_function_give_the_same_bits(tmp_path, client, run):
    file = write_campaign(tmp_path, MODEL, inputs=TABLES)
    from_file = campaign.run(file, client=client, fit=False, progress=False)
    assert run(simulate, inputs=INPUTS).samples().tobytes() == from_file.samples().tobytes()


@pytest.mark.slow
def test_calling_again_extends_and_a_change_is_refused_until_it_is_accepted(run):
    first = run(Scaled(1)).samples()
    assert np.array_equal(run(Scaled(1), points=5).samples()[:4], first)
    with pytest.raises(campaign.CampaignError, match="The function changed since the 15 runs"):
        run(Scaled(2), points=6)
    assert run(Scaled(2), points=6, accept_change=True).status().done == 18


@pytest.mark.slow
def test_only_the_study_that_run_returned_has_the_function(run, monkeypatch, client):
    study = run(Scaled(1), design={"constraint": lambda x: x < 0.5})
    assert study.inputs["x"].max() < 0.5
    assert campaign.refine(study, 4, client=client, progress=False).steps[-1].runs == 16
    monkeypatch.setattr(pickle, "loads", None)
    opened = campaign.open(study.folder)
    assert opened.fit(method="kernel")["y"].info["runs"] == 16
    for needs_it in (
        lambda: campaign.resume(study.folder),
        lambda: campaign.refine(opened, 4),
        lambda: campaign.optimize(opened),
        lambda: campaign.submit(study.folder, queue=study.folder.parent / "queue"),
        lambda: opened.replay(0, 0),
    ):
        with pytest.raises(campaign.CampaignError, match=r"Call `campaign\.run\(function"):
            needs_it()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"inputs": None}, "Say what varies"),
        ({"points": None}, "`points` is missing"),
        ({"design": {"points": 3}}, "given twice"),
        ({"design": 3}, "takes a dict"),
        ({"simulator": {"timout": 3}}, "Did you mean `timeout`"),
        ({"outputs": {"y": {"function": len}}}, "inside the simulator's function"),
        ({"inputs": {"x": stats.Normal()}}, "only a frozen distribution"),
        ({"cluster": {"kind": "slurm"}}, "add cores, memory, walltime"),
    ],
)
def test_bad_arguments_leave_no_folder(run, tmp_path, changes, words):
    with pytest.raises(campaign.CampaignError, match=words):
        run(Scaled(1), **changes)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_commands_read_its_folder(tmp_path):
    (tmp_path / "script.py").write_text(
        "import campaign\nprint('once')\nk = 3\n"
        "study = campaign.run(lambda x, rng: k * x + rng.normal(), inputs={'x': (0, 1)},\n"
        "                     points=6, replicates=5, workers=1)\n"
        "print(study.replay(1, 2).same)"
    )
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert printed.split() == ["once", "True"]
    folder = tmp_path / "lambda.campaign"
    for pickled in folder.rglob("*.pickle"):
        pickled.write_bytes(b"no pickle")
    assert "30" in cli("status", folder).stdout
    assert "Simulator" in campaign.report_html(folder, fit=False)
    assert "campaign.run(function" in cli("resume", folder, code=2).stderr


@pytest.mark.slurm
@pytest.mark.parametrize("mode", ["workers", "jobs"])
def test_a_function_gives_a_files_bits_on_slurm_too(tmp_path, client, run, mode):
    file = write_campaign(tmp_path, MODEL, inputs=TABLES)
    expected = campaign.run(file, client=client, fit=False, progress=False).samples()
    site = {"kind": "slurm", "mode": mode, "cores": 1, "memory": "500MB", "walltime": "5m"}
    found = run(simulate, inputs=INPUTS, cluster=site | {"jobs": 1}, client=None).samples()
    assert found.tobytes() == expected.tobytes()
