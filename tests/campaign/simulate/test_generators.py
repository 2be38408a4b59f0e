import copy
import pickle

import numpy as np
from scipy.stats import qmc

from campaign._simulate.generators import Generators

SEEDS = np.r_[1, 2**31, 2**32 - 1, np.random.default_rng(0).integers(1, 2**32, 500)]


def test_each_generator_starts_where_numpys_own_does():
    generators = Generators(SEEDS)
    for row, seed in enumerate(SEEDS):
        assert (
            generators[row].bit_generator.state == np.random.default_rng(seed).bit_generator.state
        )


def test_it_spawns_and_travels_as_numpys_own_does():
    def uses(rng):
        spawned = [*rng.spawn(2), *rng.spawn(1), *pickle.loads(pickle.dumps(rng)).spawn(1)]
        sequence = rng.bit_generator.seed_seq
        return (
            [child.random() for child in [*spawned, copy.deepcopy(rng)]],
            qmc.Sobol(1, rng=rng).random(2).tolist(),
            (sequence.entropy, sequence.generate_state(3).tolist()),
        )

    assert uses(Generators(SEEDS)[5]) == uses(np.random.default_rng(int(SEEDS[5])))
