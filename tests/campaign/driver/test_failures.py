import numpy as np
import pytest

import campaign
from campaign._simulate.run_folders import MAX_FAILED_FOLDERS
from tests.support.campaigns import cli, cli_json, lines, write_campaign

pytestmark = pytest.mark.slow

SCRIPT = """
echo $2 >> {folder}/log
if [ $1 -gt 14 -a ! -e {folder}/mended ]; then echo diverged at $1 >&2; exit 5; fi
echo $2
"""


@pytest.fixture
def partly_failed(tmp_path, run):
    (tmp_path / "sim.sh").write_text(SCRIPT.format(folder=tmp_path))
    file = write_campaign(
        tmp_path,
        simulator='command = "sh sim.sh {{ n }} {{ seed }} {{ x }}"',
        inputs="x = [0, 1]\nn = { low = 1, high = 20, integer = true }",
        points=20,
        replicates=10,
    )
    run(file)
    return file


def test_status_logs_and_replay_say_why_and_where_runs_fail(partly_failed):
    status = cli_json("status", partly_failed)
    assert [status[key] for key in ("planned", "done", "failed", "pending")] == [200, 140, 60, 0]
    assert status["failures"] == {"exit code 5": 60}
    assert "100% of runs fail where n ≥ 15, and 0% elsewhere" in cli("status", partly_failed).stdout
    assert "diverged at" in cli("logs", partly_failed).stdout

    study = campaign.open(partly_failed)
    bad, good = study.inputs["n"].argmax(), study.inputs["n"].argmin()
    assert "diverged at 20" in cli("replay", partly_failed, bad, 3, code=1).stdout
    replay = study.replay(good, 3)
    assert replay.same
    assert (replay.folder / "run.stdout").read_text() == f"{replay.seed}\n"
    assert not (study.folder / "runs").exists()
    assert 0 <= len(list((study.folder / "failed").iterdir())) - MAX_FAILED_FOLDERS <= 1


def test_failed_runs_bias_the_fit_and_are_repeated_only_when_asked(partly_failed, run, tmp_path):
    (tmp_path / "mended").touch()
    with pytest.warns(campaign.CampaignWarning, match="60 runs of 200 failed.*biased"):
        assert run(partly_failed, fit=True).emulator().info["runs_failed"] == 60
    study = run(partly_failed, retry_failed=True)
    assert not np.isnan(study.samples()).any()
    assert study.status().failures == {}
    assert len(lines(tmp_path / "log")) == 260
    with pytest.warns(campaign.CampaignWarning, match="older than 60 runs"):
        study.emulator()


def test_a_campaign_whose_first_runs_all_fail_stops_and_shows_the_first_error(tmp_path, run):
    model = "import time\ndef simulate(x):\n    time.sleep(0.02)\n    raise OSError('no licence')"
    file = write_campaign(tmp_path, model, points=100, replicates=100)
    with pytest.raises(campaign.CampaignError, match=r"(?s)none succeeded.*line 4.*no licence"):
        run(file)
    assert campaign.open(file).status().failed < 200
