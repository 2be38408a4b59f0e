import numpy as np
import pytest
from scipy import stats

from campaign._plan.seeds import pick_draws, run_seeds


@pytest.mark.parametrize("max_seed", [1, 2, 7, 1000, 32767])
def test_a_points_replicates_use_each_seed_once(max_seed):
    seeds = run_seeds(3, np.full(max_seed, 5), np.arange(max_seed), max_seed)
    assert sorted(seeds) == list(range(1, max_seed + 1))


def test_a_seed_depends_on_the_campaign_the_point_and_the_replicate_alone():
    points, replicates = np.divmod(np.arange(600), 20)
    seeds = run_seeds(0, points, replicates, 900_000_000)
    assert run_seeds(0, points[77:78], replicates[77:78], 900_000_000) == seeds[77]
    assert not set(seeds) & set(run_seeds(1, points, replicates, 900_000_000))
    assert stats.kstest(seeds / 9e8, "uniform").pvalue > 0.01


def test_draws_are_even_and_independent_of_each_other():
    seeds = run_seeds(0, np.zeros(5000, int), np.arange(5000), 900_000_000)
    pairs = 5 * pick_draws(seeds, "load", 5) + pick_draws(seeds, "wind", 5)
    assert stats.chisquare(np.bincount(pairs, minlength=25)).pvalue > 0.01
