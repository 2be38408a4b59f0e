"""The joint distribution of the inputs: a marginal for each, tied by a Gaussian copula."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from campaign._spec.marginal import Floats, Marginal
from campaign._util.words import suggest
from emulators import Input

Columns = dict[str, NDArray[Any]]
Pairs = Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class InputDistribution:
    """The inputs as a function of independent standard normal variables, one per `free` input.

    `correlations` are of ranks. The rest are conditioned on the values of the `held` inputs.
    """

    marginals: Mapping[str, Marginal]
    correlations: Pairs = field(default_factory=dict)
    held: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def uniform(cls, inputs: Mapping[str, Input]) -> Self:
        return cls({name: Marginal.uniform(kind) for name, kind in inputs.items()})

    def correlated(self, pairs: Pairs) -> Self:
        """Replace the correlations. Raise ValueError if no distribution has them."""
        for pair, value in pairs.items():
            place = ".".join(pair)
            for name in pair:
                if name not in self.marginals:
                    hint = suggest(name, self.marginals).removesuffix(".")
                    raise ValueError(f"{place}: there is no input `{name}`. {hint}")
            if pair[0] == pair[1] or pairs.get(pair[::-1], value) != value:
                raise ValueError(f"{place}: name two different inputs, and each pair once")
            if not -1 < value < 1:
                raise ValueError(f"{place}: must lie between -1 and 1, such as -0.3; got {value}")
        kept = {p: v for p, v in pairs.items() if v and not (p[::-1] in pairs and p[0] > p[1])}
        found = replace(self, correlations=kept)
        if kept and np.linalg.eigvalsh(found._normal_correlation(list(self.marginals)))[0] < 1e-9:
            raise ValueError(
                "they contradict each other, given that pairs not listed are uncorrelated. "
                "Weaken them, or list the missing pairs"
            )
        return found

    @cached_property
    def free(self) -> list[str]:
        return [name for name, m in self.marginals.items() if m.varies and name not in self.held]

    @cached_property
    def is_independent(self) -> bool:
        return not np.triu(self.covariance, 1).any()

    @property
    def covariance(self) -> Floats:
        """That of the free inputs' normal scores."""
        return self._conditional[1]

    @property
    def assumptions(self) -> dict[str, str]:
        """Each input's distribution, and then each correlation, in words."""
        words = {name: marginal.description for name, marginal in self.marginals.items()}
        words |= {name: f"held at {value}" for name, value in self.held.items()}
        pairs = self.correlations.items()
        return words | {f"{a} and {b}": f"rank correlation {r:.6g}" for (a, b), r in pairs}

    def at(self, normal: Floats) -> Columns:
        """The inputs for independent standard normal variables (n, free)."""
        return self.at_scores(self.scores_at(normal))

    def sample(self, size: int) -> Columns:
        """Random inputs, which are the same each time."""
        return self.at(np.random.default_rng(0).normal(size=(size, len(self.free))))

    def scores_at(self, normal: Floats) -> Floats:
        """Each free input's own normal score, for independent variables."""
        return np.asarray(self._conditional[0] + normal @ self._root.T)

    def at_scores(self, scores: Floats) -> Columns:
        own, middle = dict(zip(self.free, scores.T, strict=True)), np.zeros(len(scores))
        return {
            name: np.full(len(scores), self.held[name])
            if name in self.held
            else marginal.at(own.get(name, middle))
            for name, marginal in self.marginals.items()
        }

    def scores(self, x: Columns) -> Floats:
        """The inverse of `at_scores`."""
        rows = len(next(iter(x.values())))
        columns = [self.marginals[name].scores(x[name]) for name in self.free]
        return np.reshape(columns, (len(self.free), rows)).T

    def normal(self, scores: Floats) -> Floats:
        """The inverse of `scores_at`."""
        return np.asarray(np.linalg.solve(self._root, (scores - self._conditional[0]).T).T)

    @cached_property
    def _root(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self.covariance), float)

    @cached_property
    def _conditional(self) -> tuple[Floats, Floats]:
        """The mean and covariance of the free inputs' scores, given the held ones."""
        whole, n = self._normal_correlation([*self.free, *self.held]), len(self.free)
        given = [self.marginals[k].scores(np.array([value]))[0] for k, value in self.held.items()]
        gain = np.linalg.solve(whole[n:, n:], whole[n:, :n]).T
        return gain @ np.array(given, float), whole[:n, :n] - gain @ whole[n:, :n]

    def _normal_correlation(self, names: list[str]) -> Floats:
        matrix, place = np.eye(len(names)), {name: j for j, name in enumerate(names)}
        for (a, b), rank in self.correlations.items():
            if a in place and b in place:
                linear = 2 * np.sin(np.pi * rank / 6)  # Pearson's, from Spearman's
                matrix[place[a], place[b]] = matrix[place[b], place[a]] = linear
        return matrix


def pairs_of(table: Mapping[str, Mapping[str, float]]) -> Pairs:
    """The pairs of a `[correlations]` section."""
    return {(a, b): value for a, others in table.items() for b, value in others.items()}
