"""Choose how far runs may travel along each input, by how well neighbours predict a point."""

import numpy as np
from scipy.optimize import minimize

from emulators._core.types import Array
from emulators._joint.fitting.tables import by_point, components
from emulators._joint.neighbours import Neighbours, softmax

_WAVES = 96
_LEADING = 8  # principal components of the residuals that are compared
_MOST_POINTS = 600


def fit_neighbours(u: Array, point: Array, residuals: Array) -> Neighbours:
    """`residuals` (M, L) are standardised, so they differ between points only in what is not moved.

    The widths minimise the leave-one-out maximum mean discrepancy, through random waves.
    """
    counts = np.bincount(point, minlength=len(u)).astype(float)
    seen = np.random.default_rng(0).permutation(np.flatnonzero(counts))[:_MOST_POINTS]
    rates = np.full(u.shape[1], 1.0)
    if len(seen) > 3 and len(rates) and residuals.any():
        embedded = by_point(_waves(residuals), point, len(u))[0]
        rates = _rates(u[seen], counts[seen], embedded[seen])
    return Neighbours(u, counts, rates)


def _waves(residuals: Array) -> Array:
    """Features whose means tell distributions apart. Thin directions are widened, to be seen."""
    _, scores, _ = components(residuals.clip(-5, 5), np.ones(len(residuals)), _LEADING)
    sizes = scores.std(axis=0)
    scores = scores / np.sqrt(sizes**2 + 0.01 * (sizes**2).max(initial=0))
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(len(sizes), _WAVES)) * np.sqrt(sizes)[:, None]
    directions *= rng.uniform(0.7, 2, _WAVES) / (np.linalg.norm(directions, axis=0) + 1e-300)
    phases = (scores @ directions).astype(np.float32)
    return np.hstack([np.cos(phases), np.sin(phases)]).astype(float)


def _rates(u: Array, counts: Array, embedded: Array) -> Array:
    squares = (u[:, None] - u) ** 2
    base = np.log(counts) - 1e9 * np.eye(len(u))
    embedded = embedded - embedded.mean(axis=0)
    gram = embedded @ embedded.T
    gram *= len(u) / (counts @ gram.diagonal() + 1e-300)

    def loss(logs: Array) -> tuple[float, Array]:
        weights = softmax(base - 0.5 * squares @ np.exp(2 * logs))
        gaps = weights - np.eye(len(u))
        pulls = gaps @ gram * counts[:, None]
        by_logit = 2 * weights * (pulls - np.vecdot(weights, pulls)[:, None])
        gradient = -np.tensordot(by_logit, squares) * np.exp(2 * logs)
        # A weak pull towards middling widths settles those that the data leave open.
        return np.vdot(gaps, pulls) + 0.02 * np.sum((logs - 0.7) ** 2), gradient + 0.04 * (
            logs - 0.7
        )

    start = min((np.full(u.shape[1], log) for log in (0.0, 1.0, 2.0)), key=lambda s: loss(s)[0])
    found = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-2, 4)] * len(start),
        options={"maxiter": 25},
    )
    return np.asarray(np.exp(found.x))
