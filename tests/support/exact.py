"""Emulators that are right by construction, so that tests of decisions do not depend on a fit."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from emulators import Emulator, Input
from emulators._core.knots import Knots
from emulators._core.model import DRAWS

NORMAL = np.linspace(-5, 5, 161)
LEVELS = np.concatenate([[0], norm.cdf(NORMAL[1:-1]), [1]])


@dataclass(frozen=True)
class Normal:
    """`mean`, `std` and `doubt` (the error of the mean) take the features, one array for each."""

    mean: object
    std: object
    doubt: object
    whole = False

    def knots(self, u, shift=0.0):
        mean = self.mean(*u.T) + shift * self.doubt(*u.T) + np.zeros(len(u))
        return Knots(LEVELS, mean[:, None] + np.reshape(self.std(*u.T), (-1, 1)) * NORMAL)

    widened = knots

    def drawn(self, u, index):
        rank = index // 2 * 27 % (DRAWS // 2)  # shuffled, so that the first few are typical
        return self.knots(u, (-1) ** index * norm.ppf(0.5 + (rank + 0.5) / DRAWS))


def normal_emulator(inputs, mean, std=lambda *u: 1.0, doubt=lambda *u: 0.0):
    """`inputs` is a dict, or a string of one-letter names for inputs on [0, 1]."""
    kinds = dict.fromkeys(inputs, Input(0, 1)) if isinstance(inputs, str) else inputs
    return Emulator(kinds, {}, Normal(mean, std, doubt))
