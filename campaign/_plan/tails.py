"""The map between the unit cube and a design that follows the inputs' distribution.

Small chances are decided in the tails, which a plain sample of 20 points never reaches. So an
input's normal scores are drawn from Student's t instead. That keeps its median and its ranks.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from campaign._plan.space import Columns, Floats
from campaign._spec.distribution import InputDistribution
from campaign._spec.marginal import REACH, Marginal

_FREEDOM = 3
_CUT = stdtr(_FREEDOM, -REACH)  # the chance beyond each end of the range
_FLAT = ("uniform", "loguniform", "randint")  # these have no tails
_LEAST_SHARE = 0.25  # of an equal share, which even the rarest choice gets


def from_unit(distribution: InputDistribution, unit: Floats) -> Columns:
    """The points (n, d) of the unit cube as named columns."""
    design, is_free, is_stretched = _prepared(distribution)
    scores = design.scores_at(ndtri(unit[:, is_free].clip(1e-12, 1 - 1e-12)))
    stretched = stdtrit(_FREEDOM, _CUT + (1 - 2 * _CUT) * ndtr(scores))
    return design.at_scores(np.where(is_stretched, stretched, scores))


def to_unit(distribution: InputDistribution, columns: Columns) -> Floats:
    design, is_free, is_stretched = _prepared(distribution)
    scores = design.scores(columns)
    levels = ((stdtr(_FREEDOM, scores) - _CUT) / (1 - 2 * _CUT)).clip(1e-12, 1 - 1e-12)
    unit = np.full((len(scores), len(is_free)), 0.5)
    unit[:, is_free] = ndtr(design.normal(np.where(is_stretched, ndtri(levels), scores)))
    return unit


def _prepared(
    distribution: InputDistribution,
) -> tuple[InputDistribution, NDArray[np.bool_], NDArray[np.bool_]]:
    """The distribution to sample, which inputs are free, and which of those are stretched."""
    marginals = dict(distribution.marginals)
    for name, marginal in marginals.items():
        if size := len(marginal.choices):
            shares = np.maximum(marginal.frozen.pk, _LEAST_SHARE / size)
            marginals[name] = Marginal.among(marginal.choices, shares.tolist())
    free = [marginals[name] for name in distribution.free]
    return (
        replace(distribution, marginals=marginals),
        np.isin(list(marginals), distribution.free),
        np.array([not (each.choices or each.frozen.dist.name in _FLAT) for each in free], bool),
    )
