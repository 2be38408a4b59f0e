import json
import os
import shutil
import zipfile

import numpy as np
import pytest

import campaign
from campaign._driver.backlog import Backlog
from campaign._driver.simulator import make_simulator
from campaign._spec.reading import read_spec
from campaign._store.layout import Layout
from tests.support.campaigns import FUNCTION, edit, lines, write_campaign

pytestmark = pytest.mark.slow

SIMULATOR = """command = "sh sim.sh {{ x }} {{ seed }} {{ load }}"
templates = ["deck.in"]\nfiles = ["lib"]\nlinks = ["mesh"]"""
OUTPUTS = "[draws]\nload = 'load*'\n[outputs]\ngain = { pattern = 'gain = (\\S+)' }"


def write_program(folder, settings=""):
    for name in ("deck.in", "lib", "mesh", "load1"):
        (folder / name).write_text("old")
    script = f"echo $2 >> '{folder}/log'; echo gain = $1; echo loss = $2; echo 7 > extra # old"
    (folder / "sim.sh").write_text(script)
    return write_campaign(folder, simulator=f"{SIMULATOR}\n{settings}", rest=OUTPUTS)


def test_raising_the_size_runs_only_what_is_new_and_lowering_it_deletes_nothing(tmp_path, run):
    file = write_program(tmp_path)
    before = run(file).samples()
    edit(file, "points = 4\nreplicates = 3", "points = 6\nreplicates = 5")
    after = run(file).samples()
    assert (after[:4, :3] == before).all()
    edit(file, "points = 6\nreplicates = 5", "points = 2\nreplicates = 1")
    assert (run(file).samples() == after).all()
    assert len(lines(tmp_path / "log")) == 30


def test_the_first_runs_cover_every_point_and_are_spread_over_them():
    backlog = Backlog(np.ones((100, 50), bool))
    points, replicates = backlog.take(100)
    assert sorted(points) == list(range(100))
    assert not replicates.any()
    assert np.diff([0, *sorted(points[:10]), 100]).max() <= 22


def test_each_change_of_the_simulator_is_refused_by_name_until_it_is_accepted(tmp_path, run):
    file = write_program(tmp_path)
    run(file)
    changes = [(name, "old", "new", name) for name in ("sim.sh", "deck.in", "lib", "mesh")] + [
        ("load1", "old", "new", "[draws] load"),
        ("study.toml", "sh sim", "sh -e sim", "[simulator] command"),
        ("study.toml", "[0, 1]", "[0.5, 2]", "[inputs] x"),
        ("study.toml", "points", "seed = 1\npoints", "[design] seed"),
    ]
    for name, old, new, label in changes:
        edit(tmp_path / name, old, new)
        with pytest.raises(campaign.CampaignError, match="--accept-change") as refusal:
            run(file)
        assert f"{label} changed" in str(refusal.value)
        study = run(file, accept_change=True)
        history = json.loads((study.folder / "campaign.json").read_text())["history"]
        assert label in history[-1]["changes"][0]
    assert len(lines(tmp_path / "log")) == 12


def test_a_changed_neighbour_module_is_refused_but_a_new_folder_takes_it(tmp_path, run):
    (tmp_path / "helper.py").write_text("K = 1")
    file = write_campaign(tmp_path, "from helper import K\ndef simulate(x):\n    return K")
    run(file)
    edit(tmp_path / "helper.py", "1", "2")
    with pytest.raises(campaign.CampaignError, match=r"helper\.py changed"):
        run(file)
    assert (run(file, dir=tmp_path / "second").samples() == 2).all()


def test_a_changed_program_on_the_path_is_refused(tmp_path, run, monkeypatch):
    program = tmp_path / "bin" / "echo"
    program.parent.mkdir()
    program.write_text("#!/bin/sh\n# old")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")
    file = write_campaign(tmp_path, simulator='command = "echo {{ seed }} # {{ x }}"')
    run(file)
    edit(program, "old", "new")
    with pytest.raises(campaign.CampaignError, match="program echo changed"):
        run(file)


def test_the_timeout_the_cluster_and_the_emulator_are_free_to_change(tmp_path, run):
    run(write_campaign(tmp_path))
    rest = "[cluster]\njobs = 3\n[emulator]\nmethod = 'kernel'\n[outputs]\ny.low = -50"
    file = write_campaign(tmp_path, simulator=f"{FUNCTION}\ntimeout = 9", rest=rest)
    assert not np.isnan(run(file).samples()).any()


def test_a_simulator_may_be_corrected_freely_until_it_has_real_runs(tmp_path, run, client):
    file = write_campaign(tmp_path, "def simulate(x):\n    return 1 / 0")
    with pytest.raises(campaign.CampaignError, match="ZeroDivisionError"):
        run(file)
    edit(tmp_path / "model.py", "1 / 0", "1")
    assert campaign.check(file, client=client).outputs == {"y": 1}
    edit(tmp_path / "model.py", "1", "2")
    assert (run(file).samples() == 2).all()


def test_an_edit_during_a_campaign_stops_it_before_runs_are_mixed(tmp_path, run):
    model = "def simulate(x):\n    open(__file__, 'a').write('#')\n    return x\n"
    file = write_campaign(tmp_path, model, replicates=100)
    with pytest.raises(campaign.CampaignError, match="changed while the campaign ran"):
        run(file)
    assert campaign.open(file).status().done <= 2


def test_long_runs_are_parsed_again_when_the_outputs_change(tmp_path, run):
    file = write_program(tmp_path, 'pack_after = "0.001ms"')
    run(file)
    edit(file, "'gain = (\\S+)' }", "'loss = (\\S+)' }\nextra = { file = 'extra' }")
    study = run(file)
    assert (study.samples("gain") == study._snapshot().record("seed")).all()
    assert (study.samples("extra") == 7).all()
    assert len(lines(tmp_path / "log")) == 12


def test_a_wrong_pattern_costs_no_run(tmp_path, run):
    file = write_program(tmp_path)
    edit(file, "'gain = ", "'gian = ")
    with pytest.raises(campaign.CampaignError, match="matches nothing"):
        run(file)
    edit(file, "'gian = ", "'gain = ")
    study = run(file)
    assert (study.samples() == study.inputs["x"][:, None]).all()
    assert len(lines(tmp_path / "log")) == 12


def test_what_cannot_be_parsed_again_is_named_kept_and_rerun_only_when_asked(tmp_path, run, caplog):
    file = write_program(tmp_path)
    before = run(file).samples()
    edit(file, "'gain = ", "'loss = ")
    assert np.isnan(run(file).samples()).all()
    assert "`gain` cannot be parsed again for 12 runs (point-replicate 0-0, 0-1" in caplog.text
    edit(file, "'loss = ", "'gain = ")
    assert (run(file).samples() == before).all()
    edit(file, "gain = {", "renamed = {")
    assert (run(file).samples("renamed") == before).all()
    assert len(lines(tmp_path / "log")) == 12
    edit(file, "'gain = ", "'loss = ")
    assert (run(file, redo_unparsed=True).samples() > 1).all()


@pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")
@pytest.mark.parametrize(
    "command", ['["sh", "-c", "./sim.sh 1"]', "\"sh -c 'HOME/sim.sh 1'\"", '"$PLACE/sim.sh"']
)
def test_a_script_is_tracked_however_the_command_names_it(tmp_path, monkeypatch, command):
    monkeypatch.setenv("PLACE", str(tmp_path))
    (tmp_path / "sim.sh").touch()
    write_campaign(tmp_path, simulator=f"command = {command.replace('HOME', str(tmp_path))}")
    spec = read_spec(tmp_path / ".." / tmp_path.name / "study.toml")
    assert "the file sim.sh" in make_simulator(spec, Layout(tmp_path / "out")).fingerprints


def test_resume_finishes_the_recorded_plan_whatever_the_design_file_says_now(tmp_path, client):
    (tmp_path / "p.csv").write_text("x\n0.1\n0.2\n")
    file = write_campaign(tmp_path, points=None, rest="file = 'p.csv'")
    campaign.check(file, client=client)
    (tmp_path / "p.csv").unlink()
    assert campaign.resume(file, client=client, fit=False).status().done == 6


def test_a_placeholder_is_not_taken_for_a_program_of_the_same_name(tmp_path):
    (tmp_path / "solver").touch(0o755)
    simulator = 'command = "./solver {{ solver }} {{ sleep }}"'
    file = write_campaign(tmp_path, simulator=simulator, inputs="solver = [0, 1]\nsleep = [0, 1]")
    made = make_simulator(read_spec(file), Layout(tmp_path / "out"))
    assert made.spec.command == f"{tmp_path}/solver {{{{ solver }}}} {{{{ sleep }}}}"
    assert "the program sleep" not in made.fingerprints


def test_an_input_that_becomes_an_integer_is_passed_as_one_at_the_new_points(tmp_path, run):
    model = "def simulate(x):\n    return type(x) is int"
    run(write_campaign(tmp_path, model))
    file = write_campaign(tmp_path, model, inputs="x = {low=1, high=9, integer=true}", points=6)
    assert run(file, accept_change=True).samples()[:, 0].tolist() == [0, 0, 0, 0, 1, 1]


def test_removing_an_output_that_could_not_be_read_costs_no_run(tmp_path, run, caplog):
    file = write_program(tmp_path)
    edit(file, "[outputs]", "[outputs]\nwrong.file = 'absent'")
    with pytest.raises(campaign.CampaignError, match="no file absent"):
        run(file)
    shutil.rmtree(file.with_suffix(".campaign") / "failed" / "2-1")  # as if past the cap
    edit(file, "wrong.file = 'absent'", "")
    assert run(file).status().done == 11
    assert "1 run (point-replicate 2-1) could not be read before" in caplog.text
    assert len(lines(tmp_path / "log")) == 12


def test_a_first_parsed_output_does_not_displace_what_a_function_returns(tmp_path, run):
    model = "simulate = lambda x: {'margin': x}\npeak = lambda folder: 1"
    before = run(write_campaign(tmp_path, model)).samples()
    file = write_campaign(tmp_path, model, rest="[outputs]\npeak.function = 'model.py:peak'")
    assert (run(file).samples("margin") == before).all()


def test_trying_patterns_with_check_does_not_repeat_a_long_run(tmp_path, client):
    file, old = write_program(tmp_path, 'pack_after = "0.001ms"'), "gain"
    for new in ("gian", "gane", "gain", "los", "loss"):
        edit(file, f"'{old} = ", f"'{new} = ")
        assert (campaign.check(file, client=client).cause is None) == (new in ("gain", "loss"))
        old = new
    assert len(lines(tmp_path / "log")) == 1


PARSER = """
from math import sqrt
SCALE = 2
def scaled(value):
    return SCALE * sqrt(value)
def peak(folder, unit="µm"):
    names = {"file": "out"}
    return scaled(len(f"{names['file']:>{SCALE}} {unit!r}"))
"""


def parser_digest(folder, source):
    file = write_campaign(folder, source, simulator='command = "true"')
    file.write_text(file.read_text() + "[outputs]\npeak.function = 'model.py:peak'")
    return make_simulator(read_spec(file), Layout(folder / "out")).parsers["peak"]


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("def peak", "import os\nK = 1\ndef width(folder):\n    return K\ndef peak", True),
        ("import sqrt", "import cos, sqrt  # more", True),
        ("    names =", "    'A docstring.'\n    names =", True),
        ("SCALE = 2", "SCALE = 0", False),
        ("SCALE *", "SCALE +", False),
        ("from math", "from cmath", False),
        ("def peak", "SCALE += 1\ndef peak", False),
    ],
)
def test_an_output_changes_only_with_the_code_that_its_function_uses(tmp_path, old, new, same):
    edited = PARSER.replace(old, new)
    assert (parser_digest(tmp_path, edited) == parser_digest(tmp_path, PARSER)) == same


def test_a_parser_has_the_same_digest_in_every_release_and_under_every_python(tmp_path):
    assert parser_digest(tmp_path, PARSER) == "c4815ad58aea7dfb"


def test_a_long_run_packs_the_files_that_outputs_name_first_and_keeps_to_the_cap(tmp_path, run):
    script = "printf %900s 7 > out; printf %200s > other; echo {{ x }} {{ seed }}"
    simulator = f'command = "{script}"\npack_after = "0.001ms"\npack_limit = "1kB"'
    study = run(write_campaign(tmp_path, simulator=simulator, rest="[outputs]\ny.file = 'out'"))
    with zipfile.ZipFile(study.folder / "packed" / "3-2.zip") as archive:
        assert set(archive.namelist()) == {"out", "run.stdout", "run.stderr"}
