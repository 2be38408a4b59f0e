"""The covariance function, the warp of the inputs, and conditioning on noisy observations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulators._core.types import Array

DEGREE = 4
# Row k holds the coefficients of t, t², t³ and t⁴ in the orthonormal Legendre polynomial k + 1.
# Their constant terms are left out, since the kernel has a constant of its own.
LEGENDRE = np.sqrt([[3.0], [5.0], [7.0], [9.0]]) * np.array(
    [[1, 0, 0, 0], [0, 1.5, 0, 0], [-1.5, 0, 2.5, 0], [0, -3.75, 0, 4.375]]
)
CONSTANT = 4.0  # prior variance of the overall level
SMOOTH, ROUGH, KINKED = range(3)  # the squared exponential, Matérn 5/2 and Matérn 3/2
JITTER = 1e-10  # relative to the prior variance


class Bend:
    """Maps [0, 1] onto itself by log(1 + rate u), continued by a line short of its pole.

    A large rate is a logarithm, a rate near 0 changes nothing, and one near -1 stretches the top.
    """

    def __init__(self, rate: Array) -> None:
        self._rate, self._edge = rate, 0.5 * np.minimum(rate, 0) - 0.5
        self._room, self._height = 1 + self._edge, np.log1p(rate)

    def __call__(self, u: Array) -> Array:
        step = u * self._rate
        inside = np.maximum(step, self._edge)
        bent: Array = (np.log1p(inside) + (step - inside) / self._room) / self._height
        return bent


def bend(u: Array, rate: Array) -> Array:
    return Bend(rate)(u)


def powers(w: Array, reach: Array | float) -> Array:
    """Powers 1 to DEGREE of each centred input, as (T, DEGREE × D); see `Kernel.reach`."""
    t = 2 * w - 1
    held = np.minimum(np.maximum(t, -reach), reach)
    square = held * held
    return np.concatenate([t, square, square * held, square * square], axis=-1)


def polynomials(sizes: Array) -> Array:
    """The matrix that turns `powers` into Legendre polynomials of the sizes (DEGREE, D)."""
    return np.asarray(np.kron(LEGENDRE.T, np.eye(sizes.shape[1])) * sizes.ravel())


def half_distances(a: Array, b: Array) -> Array:
    """Half the squared distance between each row of `a` and each row of `b`."""
    half: Array = a @ -b.T
    half += 0.5 * (a * a).sum(axis=1)[:, None]
    half += 0.5 * (b * b).sum(axis=1)
    return np.abs(half, out=half)


def correlation(half: Array, rough: int) -> Array:
    """The stationary correlation of kind `rough`, given half the squared distance."""
    if rough == SMOOTH:
        return np.asarray(np.exp(-half))
    if rough == KINKED:
        r = np.sqrt(6 * half)
        return np.asarray((1 + r) * np.exp(-r))
    r = np.sqrt(10 * half)
    value: Array = half * (10 / 3)
    value += r
    value += 1
    value *= np.exp(np.negative(r, out=r), out=r)
    return value


@dataclass(frozen=True, eq=False)
class Kernel:
    """A constant, plus a polynomial in each input, plus a stationary term; all on bent inputs.

    `projection` (D, D or more) holds an inverse length scale per input on its diagonal. A further
    column is an oblique direction along which the function varies, such as a ratio of two rates.
    """

    rate: Array
    projection: Array
    variance: float
    rough: int
    sizes: Array
    reach: float = 1.3  # where powers above the first level off, so far queries grow only linearly
    constant: float = CONSTANT

    @cached_property
    def _polynomials(self) -> Array:
        return polynomials(self.sizes)

    def features(self, u: Array) -> tuple[Array, Array]:
        """The coordinates of the stationary term, and the terms of the trend."""
        w = bend(u, self.rate)
        return (w - 0.5) @ self.projection, powers(w, self.reach) @ self._polynomials

    def __call__(self, a: Array, b: Array) -> Array:
        (za, trend_a), (zb, trend_b) = self.features(a), self.features(b)
        local = self.variance * correlation(half_distances(za, zb), self.rough)
        return np.asarray(local + trend_a @ trend_b.T + self.constant)

    def diagonal(self, u: Array) -> Array:
        return np.asarray(self.variance + (self.features(u)[1] ** 2).sum(axis=1) + self.constant)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, with as little added to the diagonal as will do."""
    jitter = 0.0
    while True:
        try:
            return _invert_lower(np.linalg.cholesky(matrix + np.diag(jitter * matrix.diagonal())))
        except np.linalg.LinAlgError:
            if jitter > 1:
                raise
            jitter = max(10 * jitter, JITTER)


def _invert_lower(lower: Array) -> Array:
    """By blocks, since NumPy has no triangular solver and its general one is six times slower."""
    half = len(lower) // 2
    if half < 24:
        return np.tril(np.linalg.inv(lower))
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ lower[half:, :half] @ top
    return inverse


@dataclass(frozen=True)
class Posterior:
    """With k the covariances to the centres: mean = k·weights, variance = prior - |root k|².

    With C the covariance of the observations z: `residual` is C⁻¹z, `precision` is the diagonal
    of C⁻¹, and weights = rootᵀ gain z. Leaving out point i shifts z[i] by -residual/precision.
    """

    weights: Array
    root: Array
    gain: Array
    residual: Array
    precision: Array


def condition(kernel: Kernel, u: Array, z: Array, noise: Array, centres: int) -> Posterior:
    """Condition on z at u; through the first `centres` points (FITC) if there are more."""
    if centres >= len(u):
        root = inverse_root(kernel(u, u) + np.diag(noise))
        weights = root.T @ (root @ z)
        return Posterior(weights, root, root, weights, (root * root).sum(axis=0))
    prior = kernel.diagonal(u)
    whiten = inverse_root(kernel(u[:centres], u[:centres]) + np.diag(JITTER * prior[:centres]))
    basis = whiten @ kernel(u[:centres], u)
    noise = noise + np.maximum(prior - (basis * basis).sum(axis=0), 0)
    scaled = basis / np.sqrt(noise)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    values = np.maximum(values, JITTER)
    rotated = (vectors.T @ basis) / noise
    gain = rotated / np.sqrt(values * (1 + values))[:, None]
    root = np.sqrt(values / (1 + values))[:, None] * (vectors.T @ whiten)
    residual = z / noise - rotated.T @ (rotated @ z / (1 + values))
    precision = np.maximum(1 / noise - (1 / (1 + values)) @ rotated**2, 1 / (prior + noise))
    return Posterior(root.T @ (gain @ z), root, gain, residual, precision)
