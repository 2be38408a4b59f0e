import pytest

from campaign import CampaignWarning
from tests.support.campaigns import write_campaign


def test_a_functions_chdir_does_not_reach_the_next_run(tmp_path, run):
    model = "import os\ndef simulate(x, rng):\n    here = os.path.exists('model.py')\n"
    model += "    os.chdir('..')\n    return here + rng.random()"
    assert (run(write_campaign(tmp_path, model)).samples() >= 1).all()


def test_a_module_level_generator_is_named_if_it_is_used(tmp_path, run):
    (tmp_path / "noise.py").write_text(
        "import random, numpy\nRNG = numpy.random.default_rng(1)\nIDLE = random.Random(1)"
    )
    model = "import noise\ndef simulate(x):\n    return x + noise.RNG.normal()"
    with pytest.warns(CampaignWarning, match="module-level generator `RNG`") as caught:
        run(write_campaign(tmp_path, model))
    assert not any("IDLE" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_pool_that_the_seed_does_not_reach_gets_a_warning(tmp_path, run):
    model = """
        import multiprocessing, random
        def draw():
            return random.random()
        def simulate(x):
            with multiprocessing.get_context("forkserver").Pool(1) as pool:  # as in Python 3.14
                return pool.apply(draw)
    """
    with pytest.warns(CampaignWarning, match="starts other processes"):
        assert run(write_campaign(tmp_path, model, points=1, replicates=1)).status().done == 1
