"""Estimate an emulator's error across its domain, and how much its law varies there."""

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
_DRAWS = 64
_PROBES = 64
_NEGLIGIBLE = 1e-4  # noise below this share of the variation counts as none


@dataclass(frozen=True)
class Survey:
    """An emulator's own estimate of its error at the points `x`.

    errors:     the expected error at each point: of the quantity, in its units, or else of the law.
    law_error:  the mean error of the law: the gap between quantiles, over the standard deviation.
    variation:  how far the law moves over the domain, in standard deviations.
    relevance:  each input's share of that movement.
    exact:      whether the output has no noise. Errors are then relative to its variation.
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

    law_errors, quantity_errors = np.zeros((2, len(unit)))
    for drawn in islice(emulator.plausible_laws(x), 0, 2 * _DRAWS, 2):  # odd draws mirror even ones
        law_errors += abs(drawn.ppf(_LEVELS) - quantiles).mean(axis=1) / scale / _DRAWS
        if quantity:
            quantity_errors += abs(quantity.of(drawn) - value) / _DRAWS

    probes = space.take(x, slice(_PROBES))
    moves = {}
    for name in domain.free:
        moved = emulator.predict(probes | {name: rng.permutation(probes[name])}).ppf(_LEVELS)
        moves[name] = float(abs(moved - quantiles[:_PROBES]).mean()) + 1e-9 * floor
    relevance = {name: move / sum(moves.values()) for name, move in moves.items()}
    variation = float(np.sqrt(quantiles.var(axis=0).mean()) / scale.mean())
    errors = quantity_errors if quantity else law_errors
    return Survey(emulator, x, errors, float(law_errors.mean()), variation, relevance, exact)
