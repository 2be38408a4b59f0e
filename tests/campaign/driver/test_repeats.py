import numpy as np
import pytest

import campaign
from campaign import CampaignWarning
from campaign._driver.repeats import repeats
from tests.support.campaigns import edit, write_campaign

TIED_BY_CHANCE = {
    "counts": lambda rng, x, n: rng.poisson(50 * x, n) * 1.0,
    "scaled counts": lambda rng, x, n: x + x * rng.poisson(500, n),
    "shares": lambda rng, x, n: rng.binomial(300, x, n) / 300,
    "ratios": lambda rng, x, n: rng.poisson(20, n) / (1 + rng.poisson(30, n)),
    "logs of counts": lambda rng, x, n: np.log1p(rng.poisson(50 * x, n)),
    "rounded": lambda rng, x, n: (x + rng.normal(size=n)).round(3),
    "clipped": lambda rng, x, n: np.clip(rng.normal(size=n), -x, x),
    "often at rest": lambda rng, x, n: x + rng.normal(size=n) * (rng.random(n) < 0.5),
}


@pytest.mark.parametrize("law", TIED_BY_CHANCE)
@pytest.mark.parametrize(("points", "runs"), [(3, 6), (20, 30), (4, 1000)])
def test_ties_that_chance_explains_are_no_repeats(law, points, runs):
    rng = np.random.default_rng(0)
    assert not repeats(TIED_BY_CHANCE[law](rng, x, runs) for x in rng.random(points))


def test_ties_among_many_values_in_single_precision_are_no_repeats():
    values = np.random.default_rng(0).normal(size=(3, 20_000)).astype(np.float32)
    assert not repeats(values.astype(float))


@pytest.mark.parametrize("digits", [6, 17])
def test_a_generator_that_starts_again_is_found(digits):
    noise = np.random.default_rng(0).normal(size=(4, 3)).round(digits)
    assert repeats(np.tile(noise, 2))


def test_workers_that_draw_the_same_numbers_are_found():
    rng = np.random.default_rng(0)
    noise = rng.permutation(np.tile(rng.normal(size=150), 2)).reshape(6, 50)
    assert repeats(rng.random((6, 1)) + noise)


@pytest.mark.parametrize("value", ["x + random.random()", "[x, random.random()]"])
def test_a_fixed_seed_gets_a_warning_with_no_fit(tmp_path, run, value):
    model = f"import random\ndef simulate(x):\n    random.seed(1)\n    return {value}"
    with pytest.warns(CampaignWarning, match="identical, so the seed has no effect"):
        run(write_campaign(tmp_path, model))


def test_runs_that_repeat_earlier_ones_get_a_warning(tmp_path, run):
    model = "import random\ndef simulate(x, seed):\n    return random.Random(x + seed % 5).random()"
    model += " if seed % 2 else random.Random(seed).random()"
    with pytest.warns(CampaignWarning, match="identical values of `y`"):
        run(write_campaign(tmp_path, model, replicates=100))


@pytest.mark.filterwarnings("error::campaign.CampaignWarning")
def test_redo_unparsed_says_that_it_cannot_mend_imported_runs(tmp_path, run):
    simulator = "command = 'echo a {{ x }} b {{ seed }}'"
    outputs = "[outputs]\na.pattern = 'a (\\S+)'\n"
    file = write_campaign(tmp_path, simulator=simulator, points=2, replicates=1, rest=outputs)
    run(file)
    (tmp_path / "old.csv").write_text("x,a\n0.3,7\n")
    campaign.import_runs(tmp_path / "old.csv", "a", file)
    edit(file, "[outputs]", "[outputs]\nb.pattern = 'b (\\S+)'")
    with pytest.warns(CampaignWarning, match="cannot give `b` to 1 imported run"):
        study = run(file, redo_unparsed=True)
    assert study.samples("a")[2, 0] == 7
    assert np.isnan(study.samples("b")[:, 0]).tolist() == [False, False, True]
