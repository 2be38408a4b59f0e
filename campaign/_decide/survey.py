"""How wrong an emulator may be across its domain, and how its law varies there."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.random import Generator

from campaign._decide.domain import Domain
from campaign._decide.quantities import Quantity
from campaign._plan import space
from campaign._plan.space import Columns, Floats
from emulators import Emulator

_LEVELS = (np.arange(16) + 0.5) / 16
_DRAWS = 24
_PROBES = 64
_NEGLIGIBLE = 1e-4  # noise below this share of the variation counts as none


@dataclass(frozen=True)
class Survey:
    """What an emulator says of itself at the points `x`.

    errors:     the expected error at each point: of the quantity, in its units, or else of the law.
    law_error:  the mean error of the law: the gap between quantiles, over the standard deviation.
    variation:  how far the law moves over the domain, in standard deviations.
    relevance:  each input's share of that movement.
    exact:      the output has no noise. Its variation then stands in for its deviation.
    """

    emulator: Emulator
    x: Columns
    errors: Floats
    law_error: float
    variation: float
    relevance: dict[str, float]
    exact: bool


def survey(
    emulator: Emulator, quantity: Quantity | None, domain: Domain, unit: Floats, rng: Generator
) -> Survey:
    x = domain.at(unit)
    law = emulator.predict(x)
    quantiles, spread = law.ppf(_LEVELS), law.std()
    exact = bool(spread.mean() <= _NEGLIGIBLE * quantiles.std())
    floor = (quantiles.std() or 1.0) if exact else 0.05 * spread.mean()
    scale = np.maximum(spread, floor)
    value = quantity.of(law) if quantity else 0.0

    of_law, of_quantity = np.zeros((2, len(unit)))
    for drawn in islice(emulator.plausible_laws(x), 0, 2 * _DRAWS, 2):  # odd draws mirror even ones
        of_law += abs(drawn.ppf(_LEVELS) - quantiles).mean(axis=1) / scale / _DRAWS
        if quantity:
            of_quantity += abs(quantity.of(drawn) - value) / _DRAWS

    probes = space.take(x, slice(_PROBES))
    moves = {}
    for name in domain.free:
        moved = emulator.predict(probes | {name: rng.permutation(probes[name])}).ppf(_LEVELS)
        moves[name] = float(abs(moved - quantiles[:_PROBES]).mean()) + 1e-9 * floor
    relevance = {name: move / sum(moves.values()) for name, move in moves.items()}
    variation = float(np.sqrt(quantiles.var(axis=0).mean()) / scale.mean())
    errors = of_quantity if quantity else of_law
    return Survey(emulator, x, errors, float(of_law.mean()), variation, relevance, exact)
