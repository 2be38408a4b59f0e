"""Sample the inputs where a small chance is decided, by adaptive importance sampling.

The inputs are a function of independent standard normal variables. Sampling starts from wide
normal laws, which reach every side. It then moves to a mixture with a part for each region where
the rare outcome lies, so regions that are far apart are all kept.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from operator import methodcaller
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.cluster import hierarchy, vq
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import qmc

from campaign._decide.domain import Flags
from campaign._decide.pooled import Pooled, laws_at
from campaign._decide.quantities import Quantity
from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from campaign._util.errors import CampaignError
from emulators import Emulator, Law

_STEP = 2048  # points in each round of the adaptation
_MOST_ROUNDS = 8
_ENOUGH = 100  # the effective number of points that a mixture is fitted to
_FEW_HITS = 20
_CLUSTERS = 10
_APART = 2.5  # standard deviations between clusters that count as different regions


@dataclass(frozen=True)
class Proposal:
    """A mixture of normal laws, with `means` (K, d) and Cholesky `roots` (K, d, d)."""

    shares: Floats
    means: Floats
    roots: Floats

    @classmethod
    def centred(cls, axes: int, deviations: dict[float, float]) -> Self:
        """Round laws about the origin: `deviations` gives the share of each."""
        roots = np.multiply.outer([*deviations], np.eye(axes))
        return cls(np.array([*deviations.values()]), np.zeros((len(roots), axes)), roots)

    @classmethod
    def joined(cls, proposals: "list[Proposal]") -> Self:
        shares, means, roots = map(np.concatenate, zip(*map(astuple, proposals), strict=True))
        return cls(shares / len(proposals), means, roots)

    def draw(self, size: int, rng: Generator) -> Floats:
        """Points of a Sobol' sequence, so that each aligned block is balanced by itself."""
        unit = qmc.Sobol(self.means.shape[1] + 1, rng=rng).random(size)
        parts = np.searchsorted(self.shares.cumsum()[:-1], unit[:, 0])
        normal = ndtri(unit[:, 1:].clip(1e-12, 1 - 1e-12))
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            normal[parts == k] = mean + normal[parts == k] @ root.T
        return np.asarray(normal)

    def log_ratio(self, normal: Floats) -> Floats:
        """The log of its density over that of the standard normal law."""
        logs = [
            np.log(share)
            - np.log(root.diagonal()).sum()
            - (solve_triangular(root, (normal - mean).T, lower=True) ** 2).sum(axis=0) / 2
            for share, mean, root in zip(self.shares, self.means, self.roots, strict=True)
        ]
        return np.asarray(logsumexp(logs, axis=0) + (normal**2).sum(axis=1) / 2)


@dataclass(frozen=True)
class Sampler:
    """The inputs' distribution, kept to the points that `allows` passes."""

    distribution: InputDistribution
    allows: Callable[[Columns], Flags] | None = None

    @property
    def axes(self) -> int:
        return len(self.distribution.free)

    def draw(self, proposal: Proposal, size: int, rng: Generator) -> "Sample":
        normal = proposal.draw(size, rng)
        x = self.distribution.at(normal)
        return Sample(normal, x, normalised(self.log_allowed(x) - proposal.log_ratio(normal)))

    def log_allowed(self, x: Columns) -> Floats | float:
        return np.where(self.allows(x), 0, -np.inf) if self.allows else 0.0


@dataclass(frozen=True)
class Sample:
    """Points, as normal variables and as inputs, with weights that add up to 1."""

    normal: Floats
    x: Columns
    weights: Floats


@dataclass(frozen=True)
class Adapted:
    """A proposal that suits a quantity, and every point that was tried on the way.

    `rare` is the chance of the rare outcome at each point, the emulator's own error included.
    """

    proposal: Proposal
    normal: Floats
    pooled: Pooled
    rare: Floats


@dataclass(frozen=True)
class Component:
    """One normal law of a mixture."""

    share: float
    mean: Floats
    covariance: Floats


def adapt(emulator: Emulator, quantity: Quantity, sampler: Sampler, rng: Generator) -> Adapted:
    axes = sampler.axes
    start = {1.0: 0.25, 1.7: 0.35, 2.5: 0.4} if quantity.numbers else {1.0: 0.75, 1.5: 0.25}
    proposals, normal = [Proposal.centred(axes, start)], np.empty((0, axes))
    laws: list[Law] = []
    allowed = np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].draw(_STEP, rng)
        x, normal = sampler.distribution.at(new), np.vstack([normal, new])
        laws += laws_at(emulator, x, widen=True)
        allowed = np.append(allowed, np.zeros(_STEP) + sampler.log_allowed(x))
        ratios = logsumexp([proposal.log_ratio(normal) for proposal in proposals], axis=0)
        pooled = Pooled(laws, normalised(allowed - ratios))
        rare, _ = rare_outcome(quantity, pooled)
        if not quantity.numbers or not axes:
            break
        is_lost = quantity.is_chance and np.count_nonzero(rare * pooled.weights) < _FEW_HITS
        shares = pooled.weights * (_nearest(quantity, pooled) if is_lost else rare)
        if not shares.any():
            break
        proposals.append(_fitted(normal, _tempered(shares), rng))
        if len(laws) > 1 and not is_lost and _effective(shares) > 2 * _ENOUGH:
            break
    return Adapted(proposals[-1], normal, pooled, rare)


def rare_outcome(quantity: Quantity, pooled: Pooled) -> tuple[Floats, Callable[[Law], Floats]]:
    """The chance of the outcome that decides the quantity: at each point, and for any other law.

    That is the less likely side of a threshold or of a quantile. For a moment it is any outcome.
    """
    if quantity.is_chance:
        chances = pooled.each(quantity.of)[0]
        if chances @ pooled.weights <= 0.5:
            return chances, quantity.of
        return 1 - chances, lambda law: 1 - quantity.of(law)
    if not quantity.numbers:
        return np.ones(len(pooled.weights)), lambda law: np.ones(np.shape(law.median()))
    level = quantity.numbers[0]
    chance_of = methodcaller("cdf" if level < 0.5 else "sf", float(pooled.ppf(level)[0]))
    return pooled.each(chance_of)[0], chance_of


def clusters(normal: Floats, weights: Floats, rng: Generator) -> list[Component]:
    """Split weighted points into regions that lie apart, the heaviest first."""
    weights = weights / weights.sum()
    picked = normal[np.unique(rng.choice(len(normal), 512, p=weights))]
    centres = vq.kmeans(picked, min(_CLUSTERS, len(picked)), iter=1, rng=rng)[0]
    regions = np.zeros(1, int)
    if len(centres) > 1:
        regions = hierarchy.fcluster(hierarchy.linkage(centres, "average"), _APART, "distance")
    labels = regions[vq.vq(normal, centres)[0]]
    found = []
    for label in np.unique(labels[weights > 0]):
        own = weights * (labels == label)
        share, size = own.sum(), _effective(own)
        mean = own @ normal / share
        spread = (normal - mean).T * (own / share) @ (normal - mean)
        trust = size / (size + 5 * len(mean) ** 2)  # few points say little of a covariance
        found.append(Component(share, mean, trust * spread + (1 - trust) * np.eye(len(mean))))
    return sorted(found, key=lambda component: -component.share)


def normalised(log_weights: Floats) -> Floats:
    if np.isneginf(log_weights).all():
        raise CampaignError(
            "The inputs' distribution lies wholly where [design] constraint forbids. Change one."
        )
    return np.asarray(softmax(log_weights))


def _fitted(normal: Floats, weights: Floats, rng: Generator) -> Proposal:
    """Two parts for each region: one of its own shape, and a round one that guards its edges."""
    axes = normal.shape[1]
    found, guard = clusters(normal, weights, rng), Proposal.centred(axes, {1.0: 0.2, 2.0: 0.05})
    shares = np.sqrt([cluster.share for cluster in found])
    shares *= (1 - guard.shares.sum()) / 2 / shares.sum()
    means = [cluster.mean for cluster in found]
    roots = [np.linalg.cholesky(cluster.covariance) for cluster in found]
    return Proposal(
        np.concatenate([guard.shares, shares, shares]),
        np.vstack([guard.means, means, means]),
        np.concatenate([guard.roots, roots, [np.eye(axes)] * len(found)]),
    )


def _nearest(quantity: Quantity, pooled: Pooled) -> Flags:
    """The points whose output comes closest to a threshold, to lead the search towards it."""
    gaps = abs(pooled.each(lambda law: law.median())[0, :, None] - quantity.numbers).min(axis=1)
    return np.asarray(gaps <= np.partition(gaps, _ENOUGH)[_ENOUGH])


def _tempered(weights: Floats) -> Floats:
    """Flatten the weights until enough points count. Later rounds then need less of that."""
    wanted = min(_ENOUGH, np.count_nonzero(weights) / 2)
    flatter = ((weights / weights.max()) ** power for power in 0.85 ** np.arange(60))
    return next((w for w in flatter if _effective(w) >= wanted), np.sign(weights))


def _effective(weights: Floats) -> float:
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights**2).sum())
