"""The marginal likelihood of a process's settings, their priors, and the gradient of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, lapack

from emulators._core.types import Array
from emulators._gp.kernel import (
    CONSTANT,
    DEGREE,
    JITTER,
    KINKED,
    LEGENDRE,
    SMOOTH,
    Kernel,
    Posterior,
    bend,
    condition,
    half_distances,
    powers,
)
from emulators._gp.link import Link
from emulators._gp.model import Process

Settings = dict[str, Array]


@dataclass(frozen=True)
class Form:
    """Which parts of the kernel a process uses."""

    rough: int
    bent: bool = False  # learn a warp of each input
    linked: int = 0  # learn a warp of the target: 1 for a shifted logarithm, 2 for any Link
    additive: bool = False  # polynomials above the first degree
    stationary: bool = True  # without it, the trend is all there is
    ridges: int = 0  # oblique directions
    logged: bool = False  # expect all warps to be about one logarithm, as in products of rates
    sharp: bool = False  # the target may have narrow bumps, so short lengths cost nothing extra


@dataclass(frozen=True)
class Prior:
    """A Student law with four degrees of freedom on each of `size` values, within limits.

    The values also share a common shift, of the width `shared`.
    """

    size: int
    centre: float
    width: float
    low: float
    high: float
    shared: float = 0.0


@dataclass(frozen=True)
class Problem:
    """A target `y` scaled to unit variance, with its known `noise` variances, at features `u`.

    `span` is the range that the asymptotes of a link must leave clear. Without `nugget`, all that
    cannot be predicted counts as noise, whose given size is then only a first guess.
    """

    u: Array
    y: Array
    noise: Array
    span: tuple[float, float]
    nugget: bool
    form: Form

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """Sizes are in logs. A bend is the log of the slope at 0 over that at 1."""
        d, form = self.u.shape[1], self.form
        signal = np.log(np.clip(1 - np.median(self.noise), 0.1, 1))  # its share of the variance
        return {
            "length": Prior(d, 0.2 - 0.5 * np.log(d), 0.9, -7, 4.5, shared=1.0),
            "variance": Prior(form.stationary, 0.5 + 2 * signal, 2.0, -14, 7),
            "trend": Prior(d, -2.0 + signal / 2, 1.5, -9, 2),
            "decay": Prior(form.additive, -1.2, 0.7, -4, 0),
            "bend": Prior(d * form.bent, *((1.3, 0.3) if form.logged else (0.6, 1.0)), -7, 7, 0.6),
            "ridge": Prior(d * form.ridges, 0, 1.0, -30, 30),
            "link": Prior(form.linked, 0.5, 2.5, -9, 5),
            "skew": Prior(form.linked == 2, 0, 0.3, -2, 2),
            "gain": Prior(1, 0, 0.08, -2, 4) if self.nugget else Prior(1, 0, 3, -20, 4),
            "nugget": Prior(self.nugget, -9, 4, -22, 1),
        }

    @cached_property
    def _price(self) -> float:
        """The loss per unit of inverse length scale: higher with more noise to overfit."""
        if self.form.sharp:
            return 0.0
        return self.form.stationary * (0.5 + 6 * min(float(np.median(self.noise)), 0.25))

    @cached_property
    def whitener(self) -> Array:
        """Maps the settings, less their centres, to values that are independent in the prior."""
        blocks = []
        for prior in self.priors.values():
            if n := int(prior.size):
                shrink = 1 - 1 / np.sqrt(1 + n * (prior.shared / prior.width) ** 2)
                blocks.append((np.eye(n) - shrink / n) / prior.width)
        return np.asarray(block_diag(*blocks))

    @cached_property
    def table(self) -> Array:
        """The centre, width and limits of every setting, as four rows."""
        rows = [(p.centre, p.width, p.low, p.high) for p in self.priors.values()]
        return np.repeat(rows, [p.size for p in self.priors.values()], axis=0).T

    @cached_property
    def _slices(self) -> dict[str, slice]:
        ends = np.cumsum([p.size for p in self.priors.values()])
        return {
            k: slice(e - p.size, e) for (k, p), e in zip(self.priors.items(), ends, strict=True)
        }

    def unpack(self, theta: Array) -> Settings:
        return {name: theta[where] for name, where in self._slices.items()}

    def pack(self, settings: Settings) -> Array:
        """The vector of these settings; any that are absent start at their prior's centre."""
        theta: Array = self.table[0].copy()
        for name, where in self._slices.items():
            given = settings.get(name, theta[:0])[: self.priors[name].size]
            theta[where][: len(given)] = given
        return np.clip(theta, self.table[2], self.table[3])

    def kernel(self, s: Settings) -> Kernel:
        d = self.u.shape[1]
        rate = np.expm1(s["bend"]) if self.form.bent else np.zeros(d)
        decay = np.exp(s["decay"] * np.arange(DEGREE)) if self.form.additive else np.eye(DEGREE)[0]
        return Kernel(
            rate=np.where(np.abs(rate) < 1e-5, 1e-5, rate),
            projection=np.hstack([np.diag(np.exp(s["length"])), s["ridge"].reshape(-1, d).T]),
            variance=float(np.exp(s["variance"]).sum()),
            rough=self.form.rough,
            sizes=decay[:, None] * np.exp(s["trend"]),
        )

    def link(self, s: Settings) -> Link:
        if not self.form.linked:
            return Link(0.0, 1.0)
        bottom, top = self.span
        below, above = (top - bottom) * np.exp([*s["link"], 7][:2])
        logit = np.log((self.y - bottom + below) / (top + above - self.y))
        return Link(
            float(logit.mean()),
            float(logit.std()),
            bottom - below,
            top + above,
            float(np.tanh(s["skew"].sum())),
        )

    def variances(self, s: Settings, slope: Array, noise: Array) -> tuple[Array, float]:
        """The sampling noise on the linked scale, and the nugget."""
        floor = JITTER * (CONSTANT + np.exp(s["variance"]).sum())
        return np.exp(s["gain"]) * noise * slope**2, float(np.exp(s["nugget"]).sum() + floor)

    def process(self, s: Settings) -> tuple[Process, Posterior]:
        """The process with these settings, conditioned on this problem's own points."""
        kernel, link = self.kernel(s), self.link(s)
        noise, nugget = self.variances(s, link.slope(self.y), self.noise)
        posterior = condition(kernel, self.u, link(self.y), noise + nugget, len(self.u))
        return Process(kernel, link, self.u, noise + nugget, nugget, posterior.weights), posterior

    def loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior density of the settings, and its gradient."""
        distance = self.whitener @ (theta - self.table[0])
        total = self.whitener @ (5 * distance / (4 + distance**2))
        value, gradient = self._likelihood_loss(self.unpack(theta))
        # Very short lengths let the process fit noise, and the prior alone does not prevent them.
        shortness = self._price * np.exp(theta[self._slices["length"]])
        total[self._slices["length"]] += shortness
        value += shortness.sum()
        for name, part in gradient.items():
            total[self._slices[name]] += part
        return float(value + 2.5 * np.log1p(distance**2 / 4).sum()), total

    def _likelihood_loss(self, s: Settings) -> tuple[float, Settings]:
        """Minus the log marginal likelihood, the link's Jacobian included, and its gradient."""
        kernel, link = self.kernel(s), self.link(s)
        target, slope = link(self.y), link.slope(self.y)
        noise, nugget = self.variances(s, slope, self.noise)
        terms = _Terms(kernel, self.u)
        factor, failed = lapack.dpotrf(terms.covariance(noise + nugget).T, lower=1, overwrite_a=1)
        if failed:
            return 1e10, {}
        alpha = lapack.dpotrs(factor, target, lower=1)[0]
        value = 0.5 * target @ alpha + np.log(factor.diagonal()).sum() - np.log(slope).sum()

        # The derivative by any setting is half the sum of (C⁻¹ - ααᵀ) times the derivative of C.
        lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        excess = lower.T + lower
        excess.flat[:: len(alpha) + 1] *= 0.5
        excess -= alpha[:, None] * alpha
        by_noise, by_floor = 0.5 * excess.diagonal() * noise, 0.5 * excess.trace()
        gradient = terms.gradient(excess, self.form.bent)
        gradient["variance"] += by_floor * JITTER * kernel.variance
        gradient |= {"gain": by_noise.sum(), "nugget": by_floor * np.exp(s["nugget"])}
        # The link's three settings take no matrix work, so finite differences cost little.
        for name in ("link", "skew")[: self.form.linked]:
            nudged = [self.link(s | {name: s[name] + 1e-6 * e}) for e in np.eye(len(s[name]))]
            by_target = np.array([other(self.y) - target for other in nudged]) @ alpha
            by_slope = np.log([other.slope(self.y) / slope for other in nudged])
            gradient[name] = (by_target + by_slope @ (2 * by_noise - 1)) / 1e-6
        return value, gradient


class _Terms:
    """The pieces of a kernel matrix that its derivatives share with it."""

    def __init__(self, kernel: Kernel, u: Array) -> None:
        self.kernel, self.u = kernel, u
        self.w = bend(u, kernel.rate)
        self.z = (self.w - 0.5) @ kernel.projection
        self.powers = powers(self.w, kernel.reach).reshape(len(u), DEGREE, -1)
        self.trend = ((LEGENDRE @ self.powers) * kernel.sizes).reshape(len(u), -1)
        self.local, self.falloff = _stationary(half_distances(self.z, self.z), kernel)

    def covariance(self, noise: Array) -> Array:
        covariance: Array = self.trend @ self.trend.T
        covariance += self.local
        covariance += self.kernel.constant
        covariance.flat[:: len(noise) + 1] += noise
        return covariance

    def gradient(self, excess: Array, bent: bool) -> Settings:
        kernel, d = self.kernel, self.u.shape[1]
        pull = excess * self.falloff
        by_z = pull @ self.z - pull.sum(axis=1)[:, None] * self.z
        by_projection = self.w.T @ by_z
        by_trend = (excess @ self.trend).reshape(self.powers.shape)
        by_size = (by_trend * self.trend.reshape(self.powers.shape)).sum(axis=0)
        gradient = {
            "length": by_projection.diagonal() * kernel.projection.diagonal(),
            "variance": 0.5 * np.vdot(excess, self.local),
            "trend": by_size.sum(axis=0),
            "decay": np.arange(DEGREE) @ by_size.sum(axis=1),
            "ridge": by_projection[:, d:].T.ravel(),
        }
        if bent:
            by_power = LEGENDRE.T @ (by_trend * kernel.sizes)
            higher = by_power[:, 1:] * self.powers[:, :-1] * np.arange(2, DEGREE + 1)[:, None]
            by_w = by_z @ kernel.projection.T + 2 * (by_power[:, 0] + higher.sum(axis=1))
            rate = kernel.rate
            w_by_bend = ((1 + rate) * self.u / (1 + rate * self.u) - self.w) / np.log1p(rate)
            gradient["bend"] = (by_w * w_by_bend).sum(axis=0)
        return gradient


def _stationary(half: Array, kernel: Kernel) -> tuple[Array, Array]:
    """The stationary term, and minus its derivative by half the squared distance."""
    if kernel.rough == SMOOTH:
        local = np.exp(np.negative(half, out=half), out=half)
        local *= kernel.variance
        return local, local
    if kernel.rough == KINKED:
        r = np.sqrt(6 * half)
        decay = kernel.variance * np.exp(-r)
        return (1 + r) * decay, 3 * decay
    r = np.sqrt(10 * half)
    decay = kernel.variance * np.exp(-r)
    r += 1
    r *= decay
    half *= decay
    half *= 10 / 3
    half += r
    r *= 5 / 3
    return half, r
