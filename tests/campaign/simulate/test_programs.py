"""What real programs do, and the right result."""

import json
import os

import numpy as np
import pytest

import campaign
from campaign._simulate.messages import Output
from campaign._simulate.outputs import UnreadableError, _extract
from tests.support.campaigns import lines, write_campaign

pytestmark = pytest.mark.filterwarnings("ignore::campaign.CampaignWarning")

CASES = {
    "echo gain = 9; echo gain = 1.0D+03": 1000,
    "echo gain = 1.0-100": 1e-100,
    "echo gain = -.5E+01": -5,
    r"printf '\377\376 gain = 2\r\n\351'": 2,
    "head -c 30000000 /dev/zero; echo gain = 3": 3,
    "echo 'gain = ****'": "`****` is not a number",
    "echo gain = NaN": "`NaN` is not a number",
    "echo nothing": "matches nothing",
    "echo gain = 1; exit 3": "exit code 3",
    "kill -SEGV $$": "SIGSEGV",
}


def test_numbers_are_read_failures_get_their_reason_and_only_crashes_are_retried(tmp_path, run):
    for number, script in enumerate(CASES):
        (tmp_path / f"{number}.txt").write_text(f"echo {number} >> '{tmp_path}/log'\n{script}\n")
    file = write_campaign(
        tmp_path,
        simulator='command = ["sh", "{{ n }}.txt"]\nfiles = "*.txt"\nretries = 2',
        inputs=f"n = {{ low = 0, high = {len(CASES) - 1}, integer = true }}",
        points=None,
        replicates=1,
        rest=f"method = 'grid'\nlevels = {len(CASES)}\n[outputs]\ngain.pattern = 'gain = (\\S+)'",
    )
    study = run(file)
    values, causes = study.samples()[:, 0], {f.point: f.cause for f in study.failures()}
    for number, expected in enumerate(CASES.values()):
        if isinstance(expected, str):
            assert expected in causes[number]
            assert np.isnan(values[number])
        else:
            assert values[number] == expected
        assert lines(tmp_path / "log").count(str(number)) == (3 if number >= 8 else 1)


def test_outputs_come_from_json_columns_streams_and_functions(tmp_path, run):
    (tmp_path / "sim.sh").write_text(
        """echo "{\\"totals\\": {\\"cost\\": [0, $1]}}" > result.json
        (echo step,rho; for i in 0 1 2 3 4 5 6 7 8 9; do echo $i,$i.5; done) > trace.csv"""
    )
    file = write_campaign(
        tmp_path,
        "def rows(folder):\n    return len((folder / 'trace.csv').read_text().split())",
        simulator='command = "sh sim.sh {{ x }}"',
        rest="""[outputs]
        cost = { file = "result.json", json = "totals.cost.1" }
        last = { file = "trace.csv", column = "rho" }
        rho = { file = "trace.csv", column = "rho", stream = true, skip = 2, keep = 4 }
        steps = { file = "trace.csv", pattern = '^(\\d),', stream = true }
        rows = { function = "model.py:rows" }""",
    )
    study = run(file)
    assert (study.samples("cost") == study.inputs["x"][:, None]).all()
    assert (study.samples("last") == 9.5).all()
    assert (study.samples("rho") == [2.5, 4.5, 6.5, 8.5]).all()
    assert (study.samples("steps") == np.arange(10)).all()
    assert (study.samples("rows") == 11).all()


def test_a_missing_file_fails_the_run(tmp_path, run):
    file = write_campaign(tmp_path, simulator='command = "true"', rest='[outputs]\ny.file = "a"')
    with pytest.raises(campaign.CampaignError, match="there is no file a"):
        run(file)


def test_draws_files_and_links_work_from_elsewhere_with_spaces_and_accents(
    tmp_path, run, monkeypatch
):
    home = tmp_path / "étude n° 1"
    for load in (1, 2, 3):
        (home / "loads" / f"it's {load}").mkdir(parents=True)
        (home / "loads" / f"it's {load}" / "v").write_text(str(load))
    (home / "copied").write_text("10")
    (home / "linked").write_text("100")
    file = write_campaign(
        home,
        simulator="""files = ["copied"]\nlinks = ["linked"]
        command = "test -L linked -a ! -L copied && expr `cat {{ load }}/v` + `cat copied` + `cat linked`"
        """,  # noqa: E501
        replicates=6,
        rest='[draws]\nload = "loads/*"',
    )
    monkeypatch.chdir(tmp_path)
    assert set(run(os.path.relpath(file)).samples("y").flat) == {111, 112, 113}


def test_a_run_gets_its_numbers_its_workdir_and_one_thread(tmp_path, run):
    (tmp_path / "t.in").write_text('{"p": {{ point }}, "r": {{replicate}}, "s": {{ seed }}}')
    file = write_campaign(
        tmp_path,
        simulator="""command = "pwd > where; echo ${OMP_NUM_THREADS}{{ cores }}"
        templates = ["t.in"]\nworkdir = "scratch"\nkeep_folders = true""",
    )
    study = run(file)
    kept = study.folder / "runs" / "3-2"
    seed = study._snapshot().record("seed")[3, 2]
    assert json.loads((kept / "t.in").read_text()) == {"p": 3, "r": 2, "s": seed}
    assert (kept / "where").read_text().startswith(str(tmp_path / "scratch"))
    assert (study.samples() == 11).all()


def test_an_unused_input_and_a_missing_seed_get_warnings(tmp_path):
    with pytest.warns(campaign.CampaignWarning) as caught:
        campaign.check(write_campaign(tmp_path, simulator='command = "echo 1"'), run=False)
    assert "nothing uses `x`" in str(caught[0].message)
    assert "never gets {{ seed }}" in str(caught[1].message)


def test_an_unknown_placeholder_is_named_with_its_line(tmp_path):
    (tmp_path / "t.in").write_text("a\nb {{ sede }}")
    with pytest.raises(campaign.CampaignError, match=r"t\.in, line 2.*`seed`"):
        campaign.run(write_campaign(tmp_path, simulator='command = "a"\ntemplates = ["t.in"]'))


def test_an_old_result_in_a_copied_case_is_not_taken_for_the_runs_own(tmp_path, run):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "out").write_text("42")
    simulator = "command = 'test {{ replicate }} = 1 || echo 42 > case/out'\nfiles = ['case']"
    study = run(
        write_campaign(tmp_path, simulator=simulator, rest="[outputs]\ny.file = 'case/out'")
    )
    assert (np.isnan(study.samples()) == [False, True, False]).all()


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("1,5 2,5", "comma", [1.5, 2.5]),
        ("1.5,2.5, 3", None, [1.5, 2.5, 3]),
        ("1,5", "point", [1, 5]),
    ],
)
def test_a_comma_in_a_stream_is_a_separator_only_where_that_is_sure(
    tmp_path, text, decimal, expected
):
    (tmp_path / "out").write_text(text)
    assert (
        _extract(Output("y", stream=True, decimal=decimal), tmp_path / "out").tolist() == expected
    )
    (tmp_path / "out").write_text("1,5 2,5")
    with pytest.raises(UnreadableError, match="decimal"):
        _extract(Output("y", stream=True), tmp_path / "out")
