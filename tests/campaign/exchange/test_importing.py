import numpy as np
import pandas as pd
import pytest
import xarray

import campaign
from campaign import CampaignError
from campaign._exchange.grouping import group, rank_within
from tests.support.campaigns import cli, write_campaign

RUNS = "a,part,y\n0.5,film,1.5\n2,foil,2.5\n0.5,film,3.5\n2,film,NA\n"


@pytest.fixture
def bring(tmp_path):
    def bring(text, outputs="y", folder="runs.campaign", **options):
        text = text if isinstance(text, str) else text.to_csv(index=False)
        (tmp_path / "runs.csv").write_text(text)
        return campaign.import_runs(tmp_path / "runs.csv", outputs, tmp_path / folder, **options)

    return bring


def samples(imported, output=None):
    return campaign.open(imported.folder).samples(output)


def replicated(**extra):
    rng = np.random.default_rng(0)
    return pd.DataFrame({**extra, "x": np.repeat(rng.random(4), 5), "y": rng.normal(size=20)})


def test_rows_with_equal_inputs_become_replicates(bring):
    imported = bring(RUNS)
    study = campaign.open(imported.folder)
    assert study.inputs["a"].tolist() == [0.5, 2, 2]
    assert study.inputs["part"].tolist() == ["film", "foil", "film"]
    np.testing.assert_array_equal(study.samples(), [[1.5, 3.5], [2.5, np.nan], [np.nan, np.nan]])
    status = study.status()
    assert (status.planned, status.done, status.failed, status.pending) == (4, 3, 1, 0)
    stored = xarray.open_zarr(imported.folder / "samples.zarr")
    assert stored.status.values.tolist() == [[1, 1], [1, 0], [2, 0]]


@pytest.mark.slow
def test_a_large_shuffled_table_is_stored_exactly_and_can_grow(bring):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"n": rng.permutation(np.arange(270_000) // 90), "y": rng.random(270_000)})
    study = campaign.open(bring(frame).folder)
    bring("n,y\n7,0.5\n")
    by_point = frame.sort_values("n", kind="stable").y.to_numpy().reshape(-1, 90)
    assert study.samples()[:, :90].tobytes() == by_point[study.inputs["n"]].tobytes()
    assert study.samples()[study.inputs["n"] == 7, 90] == 0.5


def test_grouping_agrees_with_pandas():
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (500, 3)) / 2)
    codes, firsts = group([frame[column].to_numpy() for column in frame])
    groups = frame.groupby([0, 1, 2], sort=False)
    assert codes.tolist() == groups.ngroup().tolist()
    assert firsts.tolist() == groups.head(1).index.tolist()
    assert rank_within(codes).tolist() == groups.cumcount().tolist()


def test_each_input_gets_its_kind(bring):
    rng = np.random.default_rng(0)
    columns = {"u": rng.random(60), "r": 10 ** rng.uniform(3, 6, 60), "n": rng.integers(1, 4, 60)}
    frame = pd.DataFrame(columns).assign(mode=columns["n"] % 2, y=1.0)
    inputs = bring(frame, kinds={"MODE": "categorical"}, dry_run=True).inputs
    assert [set(inputs[name]) - {"low", "high"} for name in "urn"] == [set(), {"log"}, {"integer"}]
    assert inputs["mode"] == {"choices": [0, 1]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x,y2,y10,y1\n1,5,6,4\n2,,8,7\n", {}),
        ("x Y_1 Y_2 Y_3\n1 4 5 6\n2 7 8\n", {}),
        ("x,rep a,rep b,rep c\n1,4,5,6\n2,7,8\n", {"replicates": ["rep*"]}),
        ("x,1,2,3\n1,4,5,6\n2,7,8,NA\n", {"replicates": ["1:3"]}),
    ],
)
def test_replicates_may_lie_in_columns(bring, text, options):
    imported = bring(text, **options)
    np.testing.assert_array_equal(samples(imported), [[4, 5, 6], [7, 8, np.nan]])
    assert (list(imported.inputs), imported.failed) == (["x"], 0)


@pytest.mark.parametrize(
    ("extra", "guess"),
    [
        ({"Run ID": range(20)}, "run number"),
        ({"k": range(1, 21)}, "run number"),
        ({"rep": [*range(5)] * 4}, "run number"),
        ({"": range(20)}, "run number"),
        ({"Seed": range(20)}, "seed"),
        ({"s": np.random.default_rng(0).integers(2**30, size=20)}, "seed"),
        ({"job": [f"j{k}" for k in range(20)]}, "run number"),
        ({"notes": ["odd", *[""] * 19]}, "remarks"),
    ],
)
def test_a_column_that_is_no_input_is_left_out_with_a_warning(bring, extra, guess):
    imported = bring(replicated(**extra), dry_run=True)
    assert (list(imported.inputs), imported.replicates) == (["x"], (5, 5))
    assert guess in imported.warnings[0]


def test_a_seed_beside_replicates_in_columns_gets_a_warning(bring):
    assert "looks like a seed" in bring("x,seed,y1,y2\n1,5,3,4\n", dry_run=True).warnings[0]


def test_statistics_of_the_replicates_are_no_inputs(bring):
    imported = bring("mean,y1,y2,y3,Average,y_sd\n4,2,3,5,3.33,1.53\n6,5,6,7,6,1\n", dry_run=True)
    assert list(imported.inputs) == ["mean"]
    assert "'Average' sums up y" in imported.warnings[0]


def test_a_summary_under_a_column_of_labels_gets_a_warning(bring):
    imported = bring("part,x,y\na,1,2\nb,2,3\nMean,1.5,2.5\nStd,0.5,0.5\n", dry_run=True)
    assert "summary" in imported.warnings[0]


def test_a_word_for_a_missing_value_can_be_declared_a_choice(bring):
    text = "depth,region,y\nNone,NA,1\n3,EU,2\n5,EU,2\n"
    with pytest.raises(CampaignError, match="depth=categorical"):
        bring(text)
    inputs = bring(text, kinds={"depth,region": "categorical"}, dry_run=True).inputs
    assert inputs == {"depth": {"choices": ["3", "5", "None"]}, "region": {"choices": ["EU", "NA"]}}


def test_declared_choices_that_are_equal_as_numbers_stay_apart(bring):
    imported = bring("version,y\n1.1,1\n1.10,2\n", kinds={"version": "categorical"}, dry_run=True)
    assert imported.inputs == {"version": {"choices": ["1.1", "1.10"]}}


def test_a_new_choice_is_not_taken_for_one_that_looks_like_it(bring):
    bring("grade,y\nA,1\nB,2\n")
    assert bring("grade,y\nA-,3\n").inputs["grade"] == {"choices": ["A", "A-", "B"]}


def test_a_doubtful_column_is_kept_with_a_warning(bring):
    imported = bring(replicated(z=np.linspace(0, 1, 20)), dry_run=True)
    assert list(imported.inputs) == ["z", "x"]
    assert "another output" in imported.warnings[0]


def test_a_choice_typed_in_another_case_is_the_same_choice(bring):
    text = "part,y\nFilm,1\nfilm,2\nfilm,3\nCo,4\nCO,5\n"
    imported = bring(text, dry_run=True)
    assert imported.inputs["part"] == {"choices": ["CO", "Co", "film"]}
    assert "'Film' is read as 'film'" in imported.warnings[0]
    assert bring(text, kinds={"part": "categorical"}, dry_run=True).points == 4


def test_a_lone_input_that_counts_up_is_an_input(bring):
    imported = bring(pd.DataFrame({"n": range(20), "y": 0.5}), dry_run=True)
    assert (list(imported.inputs), imported.warnings) == (["n"], [])


def test_columns_can_be_chosen_or_ignored(bring):
    frame = replicated(run=range(20), z=0.5)
    assert list(bring(frame, inputs=["RUN,x"], dry_run=True).inputs) == ["run", "x"]
    assert list(bring(frame, ignore=["run:z"], dry_run=True).inputs) == ["x"]


def test_names_change_only_where_a_folder_needs_it(bring):
    imported = bring("flow rate,../up,duration,Y\n0.5,1,2,3\n")
    study = campaign.open(imported.folder)
    assert [*study.inputs, *study.outputs] == ["flow rate", "_._up", "duration_value", "y"]


def test_a_run_may_lack_one_of_several_outputs(bring):
    imported = bring("x,u,v,status\n1,2,NA,ok\n1,3,inf,ok\n1,4,5,FAILED\n1,6,7,ok\n", ["u", "v"])
    np.testing.assert_array_equal(samples(imported, "u"), [[2, 3, np.nan, 6]])
    np.testing.assert_array_equal(samples(imported, "v"), [[np.nan, np.nan, np.nan, 7]])
    assert "line 3, column 'v'" in imported.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y\n1,2\n,3\n", {}, "line 3, column 'x': an input has no finite value"),
        ("x,y\n1,2\n2,3\nl,4\n", {}, "line 4, column 'x'.*categorical"),
        ("x,y\n1,2\n2,-3\n", {"bounds": {"y": (0, None)}}, "line 3, column 'y'.*low = 0"),
        ("x,y\n1,NA\n", {}, "no finished run"),
        ("x,y\n", {}, "no rows"),
        ("y\n1\n2\n", {}, "0 inputs"),
        ("x,rep1,rep2\n1,2,3\n", {}, "no column 'y'.*--replicates"),
        ("x u1 u2 v1 v2\n1 2 3 4 5\n2 3   4 5\n3 4 5 6 7\n", {"outputs": ["u", "v"]}, "line 3"),
        ("x y1 y2 sum\n1 2 3 5\n2 3   3\n3 4 5 9\n", {"ignore": ["sum"]}, "line 3.*Write NA"),
        ("x,y\n1,2\n", {"ignore": ["y"]}, "named twice"),
        ("x,y\n-1,2\n", {"kinds": {"x": "log"}}, "above 0"),
        ("x,y\n1,2\n", {"kinds": {"y": "log"}}, "only an input has a kind"),
    ],
)
def test_a_refusal_leaves_no_folder(bring, tmp_path, text, options, message):
    with pytest.raises(CampaignError, match=message):
        bring(text, **options)
    assert not (tmp_path / "runs.campaign").exists()


def test_a_table_that_has_grown_adds_only_its_new_runs(bring):
    bring(RUNS)
    assert bring(RUNS).known == 4
    imported = bring(RUNS + "2,FOIL,4.5\n9,wire,5.5\n")
    np.testing.assert_array_equal(samples(imported)[[1, 3]], [[2.5, 4.5], [5.5, np.nan]])
    assert campaign.open(imported.folder).status().done == 5
    assert imported.inputs["part"] == {"choices": ["film", "foil", "wire"]}


def test_importing_again_records_new_bounds(bring):
    bring(RUNS)
    study = campaign.open(bring(RUNS, bounds={"y": (0, None)}).folder)
    assert study._snapshot().manifest.outputs == {"y": {"low": 0}}


def test_new_runs_that_repeat_old_values_by_chance_are_kept(bring):
    bring("x,y\n" + "1,0\n1,1\n" * 20)
    assert samples(bring("x,y\n" + "1,1\n1,0\n" * 10)).shape == (1, 60)


def test_replace_sets_the_earlier_import_aside(bring):
    bring(RUNS)
    with pytest.raises(CampaignError, match="--replace"):
        bring("b,y\n1,2\n")
    imported = bring("b,y\n1,2\n", replace=True)
    assert samples(imported).tolist() == [[2]]
    assert list(imported.folder.glob("set-aside/*/samples.zarr"))


@pytest.mark.parametrize("run_first", [True, False])
def test_imported_runs_join_a_simulator_and_change_none_of_its_runs(
    bring, tmp_path, client, run_first
):
    file = write_campaign(tmp_path)
    alone = campaign.run(write_campaign(tmp_path / "alone"), client=client, fit=False).samples()
    if run_first:
        campaign.run(file, client=client, fit=False)
    imported = bring("X,y\n0.25,7\n0.25,8\n1.5,9\n", folder="study.campaign")
    assert "outside the campaign's range" in imported.warnings[0]
    study = campaign.run(file, client=client, fit=False)
    old = np.isin(study.inputs["x"], [0.25, 1.5])
    np.testing.assert_array_equal(study.samples()[old], [[7, 8, np.nan], [9, np.nan, np.nan]])
    assert study.samples()[~old].shape == alone.shape
    if run_first:
        np.testing.assert_array_equal(study.samples()[~old], alone)
    assert (study.status().done, study.status().pending) == (15, 0)
    with pytest.raises(CampaignError, match="will not touch"):
        bring("x,y\n1,2\n", folder="study.campaign", replace=True)


@pytest.mark.slow
def test_the_command_says_what_it_understood(tmp_path):
    replicated(run=range(20)).to_csv(tmp_path / "old.csv", index=False)
    done = cli("import", "old.csv", "--output", "y", "--bounds", "y=-9:", cwd=tmp_path)
    assert "20 runs at 4 points, with 5 replicates each" in done.stdout
    assert "'run' looks like a run number" in done.stderr
    assert campaign.open(tmp_path / "old.campaign").outputs == ["y"]
