"""Learn where runs fail, so that decisions stay away."""

import numpy as np

import emulators
from campaign._decide.domain import Domain, Flags
from campaign._plan import space
from campaign._plan.plan import Ints
from campaign._plan.space import Columns

_MOST_POINTS = 400
_SHARE = 0.8  # of the chance of success at the better points, that a new point must have


def avoiding_failures(
    domain: Domain, inputs: dict[str, emulators.Input], x: Columns, done: Ints, failed: Ints
) -> Domain:
    """The domain, less the regions where runs fail more often than elsewhere.

    Success is itself a random output, 0 or 1, and gets an emulator. Failures that do not depend on
    the inputs rule nothing out.
    """
    tried = (done + failed > 0) & Domain.of(inputs).allows(x)  # the ranges may since have shrunk
    success = done[tried] / (done + failed)[tried]
    if not len(success) or success.min() >= _SHARE * success.max():
        return domain
    points = np.random.default_rng(0).permutation(np.flatnonzero(tried))[:_MOST_POINTS]
    x = space.take(x, points)
    outcomes = [np.repeat([1.0, 0.0], [done[point], failed[point]]) for point in points]
    emulator = emulators.fit(x, outcomes, inputs=inputs, bounds=(0, 1))

    def chance(where: Columns) -> space.Floats:
        return np.asarray(emulator.predict(where, widen=True).mean())

    least = _SHARE * np.quantile(chance(x)[done[points] > 0], 0.75)

    def succeeds(where: Columns) -> Flags:
        return np.asarray(chance(where) >= least)

    return domain.obeying(succeeds)
