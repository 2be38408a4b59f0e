import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from campaign import CampaignError
from campaign._plan.planning import plan_for
from campaign._spec.reading import read_spec
from tests.support.campaigns import write_campaign

SQUARE = "a = [0, 1]\nb = [0, 1]"
CONSTRAINT = "def feasible(a, b):\n    return a + b < 1\n"


@pytest.fixture
def plan(tmp_path):
    def plan(old=None, inputs=SQUARE, model=CONSTRAINT, **design):
        return plan_for(read_spec(write_campaign(tmp_path, model, inputs=inputs, **design)), old)

    return plan


def table(plan):
    return np.column_stack(list(plan.columns.values()))


def test_a_latin_hypercube_fills_each_slice_and_is_spread_better_than_a_random_one(plan):
    points = table(plan(points=40))
    assert (np.arange(40) == np.sort((points * 40).astype(int), axis=0).T).all()
    plain = [pdist(qmc.LatinHypercube(2, rng=seed).random(40)).min() for seed in range(20)]
    assert pdist(points).min() > max(plain)


def test_more_points_keep_the_old_ones_and_fill_their_gaps(plan):
    first = plan(points=20)
    points = table(plan(first, points=40))
    assert (points[:20] == table(first)).all()
    assert (np.arange(40) == np.sort((points * 40).astype(int), axis=0).T).all()
    assert pdist(points).min() > 0.08


@pytest.mark.parametrize("method", ["sobol", "uniform"])
def test_a_sequence_continues_where_it_stopped(plan, method):
    rest = f'method = "{method}"\nconstraint = "model.py:feasible"'
    grown = plan(plan(points=10, rest=rest), points=100, rest=rest)
    assert (table(grown) == table(plan(points=100, rest=rest))).all()


def test_sobol_points_are_scipys(plan):
    points = table(plan(points=16, rest='method = "sobol"'))
    assert (points == qmc.Sobol(2, rng=np.random.default_rng(0)).random(16)).all()


@pytest.mark.parametrize("design", ["points = 30", 'method = "grid"\nlevels = 9'])
def test_a_constraint_is_kept(plan, design):
    points = table(plan(points=None, rest=f'{design}\nconstraint = "model.py:feasible"'))
    assert len(points) == (36 if "grid" in design else 30)
    assert (points.sum(axis=1) < 1).all()


def test_a_constraint_that_allows_nothing_is_refused(plan):
    with pytest.raises(CampaignError, match="allows only 0"):
        plan(model="def never(a):\n    return False", rest='constraint = "model.py:never"')


def test_log_integer_and_categorical_inputs_are_spread_evenly(plan):
    inputs = """r = { low = 1, high = 1000, log = true }
        n = { low = 1, high = 4, integer = true }
        part = { choices = ["film", "ceramic"] }"""
    columns = plan(inputs=inputs, points=24).columns
    assert np.bincount(np.log10(columns["r"]).astype(int)).tolist() == [8, 8, 8]
    assert np.bincount(columns["n"]).tolist() == [0, 6, 6, 6, 6]
    assert (columns["part"] == "film").sum() == 12


def test_a_finer_grid_reuses_the_points_that_it_shares(plan):
    coarse = plan(points=None, rest='method = "grid"\nlevels = 3')
    assert len(plan(coarse, points=None, rest='method = "grid"\nlevels = 5')) == 25


def test_a_file_gives_its_points_in_order_and_a_moved_row_keeps_its_number(plan, tmp_path):
    (tmp_path / "p.csv").write_text("b,a\n0.5,0.9\n0.25,0.1\n")
    first = plan(points=None, rest='file = "p.csv"')
    (tmp_path / "p.csv").write_text("b,a\n1,1\n0.25,0.1\n")
    second = plan(first, points=None, rest='file = "p.csv"')
    assert table(second).tolist() == [[0.9, 0.5], [0.1, 0.25], [1, 1]]
    assert second.wanted.tolist() == [0, 3, 3]


def test_a_row_outside_the_bounds_is_named(plan, tmp_path):
    (tmp_path / "p.csv").write_text("a,b\n0.5,0.5\n0.5,7\n")
    with pytest.raises(CampaignError, match=r"p\.csv, line 3.*from 0 to 1"):
        plan(points=None, rest='file = "p.csv"')


def test_a_constraint_starts_beside_the_campaign_file_and_keeps_off_stdout(plan, tmp_path, capsys):
    (tmp_path / "limit").write_text("0.5")
    model = "LIMIT = float(open('limit').read())\nprint('hello')\nlow = lambda a: a < LIMIT"
    assert plan(model=model, rest='constraint = "model.py:low"').columns["a"].max() < 0.5
    assert not capsys.readouterr().out


def test_the_limit_counts_the_replicates_that_a_folder_once_had(plan):
    pilot = plan(points=2, replicates=10**6, rest='method = "uniform"')
    with pytest.raises(CampaignError, match=r"room for 1,000,000 replicates.*--dir"):
        plan(pilot, points=10**5, rest='method = "uniform"')
