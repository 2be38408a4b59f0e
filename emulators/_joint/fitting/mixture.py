"""Fit a normal mixture by expectation-maximisation, choosing its size on held-out points."""

import numpy as np

from emulators._core.types import Array
from emulators._joint.mixture import NormalMixture, log_sum_exp, terms
from emulators._joint.neighbours import softmax

_SIZES = (2, 4, 8)
_MOST_RUNS = 5000
_ROUNDS = 25
_RIDGE = 0.3  # on the logits' coefficients
_FLOOR = 1e-4  # on variances


def fit_mixture(u: Array, point: Array, scores: Array) -> NormalMixture:
    """Of standardised `scores` (M, L), at the points `point` of `u`."""
    rng = np.random.default_rng(0)
    some = rng.permutation(len(point))[:_MOST_RUNS]
    at, scores = u[point[some]], scores[some]
    test = rng.permutation(len(u))[point[some]] % 4 == 0 if len(u) >= 8 else some % 4 == 0
    best, most = np.ones((len(at), 1)), -np.inf
    if scores.shape[1] < 2 or min(test.sum(), (~test).sum()) < 10:
        return _fitted(at, scores, best, 1)
    misses = 0
    for size in (1, *_SIZES):
        if misses or (size > 1 and len(at) < size * (20 + 4 * scores.shape[1])):
            break
        misses = 1
        for start in _starts(at[~test], scores[~test], size, rng):
            logs = _log_joint(_fitted(at[~test], scores[~test], start, _ROUNDS), at, scores)
            if (fit := log_sum_exp(logs[test]).mean()) > most + 0.005 + 1 / test.sum():
                best, most, misses = softmax(logs), fit, 0
    return _fitted(at, scores, best, 5)


def _starts(u: Array, scores: Array, size: int, rng: np.random.Generator) -> list[Array]:
    """First shares: by clusters of the scores, and by how their products follow the inputs."""
    if size == 1:
        return [np.ones((len(u), 1))]
    centres = scores[rng.choice(len(u), size, replace=False)]
    clusters = softmax(-((scores[:, None] - centres) ** 2).mean(axis=2))
    leading = scores[:, :12].clip(-3, 3)
    products = (leading[:, :, None] * leading[:, None]).reshape(len(u), -1)
    basis = np.linalg.qr(terms(u))[0]
    trend = (
        basis
        @ np.linalg.svd(basis.T @ (products - products.mean(axis=0)), full_matrices=False)[0][:, 0]
    )
    place = (trend.argsort().argsort() + 0.5) / len(u) * size
    return [clusters, softmax(-((place[:, None] - np.arange(size) - 0.5) ** 2) * 2)]


def _fitted(u: Array, scores: Array, shares: Array, rounds: int) -> NormalMixture:
    basis, width = terms(u), scores.shape[1]
    # Böhning's bound on the curvature gives steps that always climb.
    climb = np.linalg.inv(basis.T @ basis / 2 + _RIDGE * np.eye(basis.shape[1]))
    logits = np.zeros((basis.shape[1], shares.shape[1]))
    pooled = (scores.T @ scores + np.eye(width)) / (len(scores) + 1)
    for _ in range(rounds if shares.shape[1] > 1 else 1):
        counts = shares.sum(axis=0)
        means = shares.T @ scores / (counts[:, None] + 1)
        about = scores - means[:, None]
        squares = (about.mT * shares.T[:, None]) @ about + (2 + width / 2) * pooled
        covariances = squares / (counts + 2 + width / 2)[:, None, None] + _FLOOR * np.eye(width)
        for _ in range(6):
            logits = logits + climb @ (
                basis.T @ (shares - softmax(basis @ logits)) - _RIDGE * logits
            )
        mixture = NormalMixture(means, covariances, logits)
        shares = softmax(_log_joint(mixture, u, scores))
    return mixture


def _log_joint(mixture: NormalMixture, u: Array, scores: Array) -> Array:
    """(M, C), up to a constant."""
    roots = np.linalg.cholesky(mixture.covariances)
    white = (scores - mixture.means[:, None]) @ np.linalg.inv(roots).mT
    log_sizes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return np.asarray(
        np.log(mixture.weights(u) + 1e-300) - 0.5 * np.vecdot(white, white).T - log_sizes
    )
