"""The statistics that a quantity can name, of any law."""

from typing import Any

import numpy as np

from campaign._decide.pooled import Pooled
from campaign._plan.space import Floats
from emulators import CurveLaw, Law

# Gauss's rule for the mean over a tail, with nodes that crowd towards its far end.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTHS, _SHARES = ((_NODES + 1) / 2) ** 3, 1.5 * _WEIGHTS * ((_NODES + 1) / 2) ** 2


def statistic(law: Law | CurveLaw, kind: str, *numbers: Any) -> Floats:
    """For numbers, (T,), or a curve's (T, K). For a `Law` and rows (1, Q) of them, (T, Q)."""
    if kind == "cvar":
        means = [_tail_mean(law, level) for level in np.ravel(numbers[0]).tolist()]
        return np.stack(means, axis=-1) if np.ndim(numbers[0]) else means[0]
    if kind in ("between", "outside"):
        outside = np.minimum(_outside(law, *numbers), 1)
        return np.asarray(outside if kind == "outside" else 1 - outside)
    method = {"q": "ppf", "below": "cdf", "above": "sf"}.get(kind, kind)
    return np.asarray(getattr(law, method)(*numbers))


def _outside(law: Law | CurveLaw, low: Any, high: Any) -> Any:
    if isinstance(law, CurveLaw):
        return law.cdf(low) + law.sf(high)
    ends = np.hstack([low, high])  # together, since one rare end does not make the answer rare
    lower, upper = np.split(law.cdf(ends), 2, -1)[0], np.split(law.sf(ends), 2, -1)[1]
    return (lower + upper)[..., slice(None) if np.ndim(low) else 0]


def _tail_mean(law: Law | CurveLaw | Pooled, level: float) -> Floats:
    """The mean of the worst share of the runs: above a level from 0.5 up, and below a lower one.

    It is the quantile, plus the mean excess over it divided by that share, which splits an atom
    rightly (Rockafellar and Uryasev, 2002).
    """
    is_upper = level >= 0.5
    share = 1 - level if is_upper else level
    if isinstance(law, CurveLaw):
        levels = 1 - share * _DEPTHS if is_upper else share * _DEPTHS
        return np.asarray(_SHARES @ law.ppf(levels))
    edge = np.asarray(law.ppf(level))
    if not isinstance(law, Pooled):
        return np.asarray(edge + _excess(law, edge, is_upper) / share)
    edges = law.for_each_law(edge)
    excess = np.concatenate(
        [_excess(*pair, is_upper) for pair in zip(law.laws, edges, strict=True)]
    )
    return np.asarray(edge + excess.reshape(len(edge), -1) @ law.weights / share)


def _excess(law: Law, edge: Floats, is_upper: bool) -> Floats:
    """The mean of Y − `edge` where Y lies beyond it, and of 0 elsewhere."""
    beyond = (law.sf if is_upper else law.cdf)(edge[:, None])
    if law.integer:  # the rule would be rough on a staircase
        total = law.expect(lb=edge + 0.5) if is_upper else law.expect(ub=edge)
        return np.asarray(total - edge * beyond[:, 0])
    values = (law.isf if is_upper else law.ppf)(beyond * _DEPTHS)
    return np.asarray(np.where(beyond > 0, values - edge[:, None], 0) @ _SHARES * beyond[:, 0])
