import numpy as np
import pandas as pd
import pytest

import campaign


@pytest.fixture
def bring(tmp_path):
    def bring(columns, dry_run=True, **options):
        text = columns if isinstance(columns, str) else pd.DataFrame(columns).to_csv(index=False)
        (tmp_path / "t.csv").write_text(text)
        return campaign.import_runs(
            tmp_path / "t.csv", "y", tmp_path / "t", dry_run=dry_run, **options
        )

    return bring


def three(name, values):
    return {"x": [0.1, 0.2, 0.3], name: values, "y": [1.5, -1e10, 2.5]}


def crossed(name, first=0, effect=0):
    counter = np.tile(np.arange(5) + first, 6)
    noise = np.random.default_rng(0).normal(size=30)
    return {name: counter, "x": np.repeat(np.arange(6) / 7, 5), "y": noise + effect * counter}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("state", ["COMPLETE", "PRUNED", "COMPLETE"]),
        ("State", ["finished", "crashed", "finished"]),
        ("JobState", ["COMPLETED", "OUT_OF_MEMORY", "COMPLETED"]),
        ("state", ["TrialState.COMPLETE", "TrialState.FAIL", "TrialState.COMPLETE"]),
        ("failed_flag", [0, 1, 0]),
        ("crashed", [False, True, None]),
        ("is_converged", ["yes", "no", "yes"]),
        ("exit code", [0, 137, 0]),
    ],
)
def test_a_status_column_marks_failed_runs_and_is_no_input(bring, name, values):
    imported = bring(three(name, values), bounds={"y": (0, None)})
    assert (list(imported.inputs), imported.runs, imported.failed) == (["x"], 3, 1)
    assert "--input" in imported.warnings[0]


def test_a_failed_run_keeps_its_cause_and_loses_its_value(bring):
    study = campaign.open(bring(three("crashed", [0, 1, 0]), dry_run=False).folder)
    np.testing.assert_array_equal(study.samples()[:, 0], [1.5, np.nan, 2.5])
    assert [failure.cause for failure in study.failures()] == ["crashed = 1"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("state", ["solid", "liquid", "solid"]), ("failure_rate", [0.5, 0, 1]), ("state", [1, 2, 3])],
)
def test_an_input_with_such_a_name_stays_one(bring, name, values):
    imported = bring(three(name, values))
    assert (list(imported.inputs), imported.failed, imported.warnings) == (["x", name], 0, [])


@pytest.mark.parametrize(
    ("name", "values"),
    [("error", [0, 1, 0]), ("state", [1, 0, 1]), ("pump", ["ok", "failed", "ok"])],
)
def test_a_status_in_doubt_names_the_option_that_settles_it(bring, name, values):
    imported = bring(three(name, values))
    assert (list(imported.inputs), imported.failed) == (["x", name], 0)
    assert f"--status '{name}=" in imported.warnings[0]
    imported = bring(three(name, values), status=f"{name}={values[0]}")
    assert (list(imported.inputs), imported.failed, imported.warnings) == (["x"], 1, [])


def test_a_status_option_that_settles_nothing_is_refused(bring):
    with pytest.raises(campaign.CampaignError, match="could mean done or failed"):
        bring(three("flag", [0, 1, 0]), status="flag")
    with pytest.raises(campaign.CampaignError, match="no row"):
        bring(three("flag", [0, 1, 0]), status="flag=7")


def test_a_column_that_has_another_role_is_no_status(bring):
    table = three("crashed", [0, 1, 0])
    assert not bring(table, ignore=["crashed"]).failed
    assert not bring(table, inputs=["x", "crashed"], dry_run=False).failed
    assert not bring(table).failed  # it is an input of the folder


@pytest.mark.parametrize(("name", "first"), [("iteration", 0), ("Trial", 1), ("[run number]", 1)])
def test_a_counter_of_replicates_is_no_input(bring, name, first):
    imported = bring(crossed(name, first))
    assert (list(imported.inputs), imported.replicates) == (["x"], (5, 5))
    assert "--input" in imported.warnings[0]


def test_a_count_of_another_name_is_in_doubt_only_if_it_has_no_effect(bring):
    assert "--ignore" in bring(crossed("k")).warnings[0]
    assert not bring(crossed("k", effect=2)).warnings
    assert "iteration" in bring(crossed("iteration", first=100)).inputs


@pytest.mark.parametrize("names", [("2", "2.1", "1"), ("Fiat 128", "5", "7")])
def test_the_row_names_of_r_are_no_input(bring, names):
    imported = bring('"a" "y"\n"{}" 1 0.5\n"{}" 1 0.6\n"{}" 2 0.9\n'.format(*names))
    assert (list(imported.inputs), imported.points) == (["a"], 2)
