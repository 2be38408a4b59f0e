"""What calibration needs of a model of the simulator."""

from typing import Protocol

from numpy.random import Generator

from campaign._decide.calibration.observed import Observations
from campaign._plan.space import Columns, Floats


class Likelihood(Protocol):
    """The law of the observed outputs at T points `x`, with the model's own error in it."""

    @property
    def is_slow(self) -> bool:
        """Whether it takes so long that fewer particles and draws must do."""

    def log_density(self, x: Columns, group: Observations) -> Floats:
        """(T,), summed over one of `Observations.groups`, and up to a constant."""

    def gaps(self, x: Columns, group: Observations) -> tuple[Floats, Floats]:
        """How far some of the data lie from their means, and their deviations; each (T, J)."""

    def draw(self, x: Columns, rng: Generator) -> Floats:
        """About T runs (T, K) from among the points, without the errors of measurement."""

    def error_share(self, x: Columns) -> float:
        """The share of an observation's variance that is the model's own error, around `x`."""


def log_likelihood(model: Likelihood, observed: Observations, x: Columns) -> Floats:
    first, *others = (model.log_density(group.at(x), group) for group in observed.groups)
    return sum(others, first)
