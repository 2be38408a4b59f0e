"""The paper's formulas written out plainly: what the fast forms are tested and timed against.

`f` is (N, M): densities on a grid of step `dt`. Nothing here uses the package.
"""

import numpy as np
import quadprog
from scipy.stats import gaussian_kde


def kernel_densities(y, grid, bandwidths):
    rows = zip(y, bandwidths, strict=True)
    return np.array([gaussian_kde(row, h / np.std(row, ddof=1))(grid) for row, h in rows])


def kernel(a, b, h):
    return np.exp(-((a[:, None] - b[None]) ** 2) @ (1 / h))


def kernel_estimate(k, f, dt, distance="l2"):
    if distance == "l2":
        return k @ f / k.sum(axis=1, keepdims=True)
    squared = (k @ np.sqrt(f)) ** 2
    return squared / (squared.sum(axis=1, keepdims=True) * dt)


def leave_one_out_error(x, f, dt, h, distance="l2"):
    k = kernel(x, x, h)
    np.fill_diagonal(k, 0)
    estimate = kernel_estimate(k, f, dt, distance)
    gap = estimate - f if distance == "l2" else np.sqrt(estimate) - np.sqrt(f)
    return (gap**2).sum() * dt


def on_simplex(hessian, linear, total=1.0):
    """argmin ½ vᵀ hessian v - linearᵀ v over v ≥ 0, Σ v = total."""
    n = len(linear)
    scale = np.trace(hessian) / n
    constraints, limits = np.column_stack([np.ones(n), np.eye(n)]), np.r_[total, np.zeros(n)]
    ridged = hessian / scale + 1e-10 * np.eye(n)
    return quadprog.solve_qp(ridged, linear / scale, constraints, limits, 1)[0].clip(0)


def convex_coefficients(f, w):
    gram = w @ w.T
    return np.array([on_simplex(gram, w @ row) for row in f])


def cpca(f, dt, rank):
    centred = f - f.mean(axis=0)
    w = np.linalg.eigh(centred.T @ centred)[1][:, -rank:].T / np.sqrt(dt)
    estimate = (f.mean(axis=0) + (centred @ w.T * dt) @ w).clip(0)
    return estimate / (estimate.sum(axis=1, keepdims=True) * dt)


def mmp(f, rank, transform=lambda f: f):
    """The picked rows and the approximations. `transform` is √ for the Hellinger distance."""
    picked = [np.argmax((f**2).sum(axis=1))]
    while True:
        estimate = convex_coefficients(f, f[picked]) @ f[picked]
        if len(picked) == rank:
            return picked, estimate
        picked.append(np.argmax(((transform(f) - transform(estimate)) ** 2).sum(axis=1)))


def magic_points(f, rank):
    w, points, estimate = [], [], np.zeros_like(f)
    for _ in range(rank):
        residual = (f - estimate)[np.argmax(((f - estimate) ** 2).sum(axis=1))]
        points.append(np.argmax(abs(residual)))
        w.append(residual / residual[points[-1]])
        estimate = np.linalg.solve(np.array(w)[:, points].T, f[:, points].T).T @ np.array(w)
    return estimate


def aqm(f, dt, rank, sweeps):
    """Ψ and W, with a quadratic program for every row of both."""
    size = f.shape[1]
    w = np.full((rank, size), 1 / (size * dt))
    for _ in range(sweeps):
        psi = convex_coefficients(f, w)
        for k, column in enumerate(psi.T):
            if column @ column > 1e-16:
                others = f - psi @ w + np.outer(column, w[k])
                w[k] = on_simplex(column @ column * np.eye(size), column @ others, 1 / dt)
    return psi, w
