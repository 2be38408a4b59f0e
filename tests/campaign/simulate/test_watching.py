import os
import time
from dataclasses import replace

import pytest

import campaign
from campaign._driver.simulator import make_simulator
from campaign._simulate.programs import _words
from campaign._simulate.watching import Watcher
from campaign._spec.reading import read_spec
from campaign._store.layout import Layout
from tests.support.campaigns import lines, write_campaign

OLD, NEW = "#!/bin/sh\necho 1\n", "#!/bin/sh\necho 9\n"
EDIT = "cat FOLDER/new > FILE"
WAYS = {
    "draw": ("db/a", "sh {{ load }}", '[draws]\nload = "db/*"'),
    "linked": ("case/f250", "sh case/f250", 'links = ["case"]'),
    "program": ("bin/solver", "solver", 'env.PATH = "FOLDER/bin:/usr/bin:/bin"'),
    "template": ("deck", "sh deck", 'templates = ["deck"]'),
    "restart": ("db/a", "sh {{ load }}", 'restart.files = "saved"\n[draws]\nload = "db/*"'),
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a campaign whose third run does `action` to the simulator's file, before using it."""
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.environ['PATH']}")

    def write(way, action="true"):
        name, use, keys = WAYS[way]
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        for other in [path, *(path.parent / f"f{k:03}" for k in range(250 * (way == "linked")))]:
            other.write_text(OLD)
        path.chmod(0o755)
        (tmp_path / "new").write_text(NEW)
        # Two runs may log at once, so that neither counts three. Only one can make the folder.
        is_third = "[ $(wc -l < FOLDER/log) -ge 3 ] && mkdir FOLDER/once"
        third = f"echo >> FOLDER/log; if {is_third}; then {action}; fi"
        simulator = f"command = ': {{{{ x }}}} {{{{ seed }}}}; {third}; {use}'\n{keys}"
        simulator = simulator.replace("FOLDER", str(tmp_path)).replace("FILE", str(path))
        return write_campaign(tmp_path, simulator=simulator, points=2), path

    return write


@pytest.mark.parametrize("way", ["draw", "linked", "program"])
def test_an_edit_stops_the_campaign_and_no_run_that_saw_it_is_kept(write, run, way):
    file, path = write(way, EDIT)
    with pytest.raises(campaign.CampaignError, match=f"{path} changed while the campaign ran"):
        run(file)
    path.write_text(OLD)
    assert run(file).samples().tolist() == [[1] * 3] * 2


def test_a_run_that_began_before_a_template_was_edited_is_kept(tmp_path, write, run):
    file, _ = write("template", EDIT)
    with pytest.raises(campaign.CampaignError, match="deck changed"):
        run(file)
    assert campaign.open(file).status().done == len(lines(tmp_path / "log"))


@pytest.mark.slow
def test_an_edit_ends_a_long_run_and_its_restart_files_go(tmp_path, write, run):
    with pytest.raises(campaign.CampaignError, match="changed while the campaign ran"):
        run(write("restart", f"echo 9 > saved; {EDIT}; sleep 1000")[0])
    assert not list(tmp_path.rglob("saved"))


def test_a_file_that_is_only_touched_costs_no_run(tmp_path, write, run):
    assert run(write("linked", "touch FILE")[0]).status().done == len(lines(tmp_path / "log")) == 6


def test_another_host_may_have_its_own_older_copy_of_a_program(tmp_path, write):
    file, path = write("program")
    simulator = make_simulator(read_spec(file), Layout(tmp_path / "out")).spec
    remote = replace(simulator, driver_host="login")
    path.write_text(NEW)
    os.utime(path, (time.time() + 5,) * 2)
    assert Watcher(remote).after_runs()
    os.utime(path, (0, 0))
    assert Watcher(simulator).after_runs()
    assert not (watcher := Watcher(remote)).after_runs()
    path.write_text(OLD)
    assert watcher.after_runs()


def test_a_file_that_the_command_writes_is_not_taken_for_one_of_its_programs():
    assert _words("mesh > /bin/deck;solve >>log") == ["mesh", "solve"]
