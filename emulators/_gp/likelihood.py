"""The marginal likelihood of a process's settings, their priors, and the gradient of both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from emulators._gp.kernel import (
    CONSTANT,
    DEGREE,
    LEGENDRE,
    Kernel,
    Link,
    bend,
    half_distances,
    powers,
)
from emulators._gp.posterior import JITTER
from emulators._types import Array

Settings = dict[str, Array]
FAR = 5.0  # log distance of an asymptote at which the link is as good as a line
TUNE = dict(
    length=-0.3,
    lsd=1.2,
    bend=1.2,
    ridge=1.0,
    trend=-2.0,
    tsd=1.5,
    link=0.5,
    gain=0.25,
    vsd=2.0,
    v=-1.0,
)


@dataclass(frozen=True)
class Form:
    """Which parts of the kernel a process uses."""

    rough: bool
    bent: bool = False  # learn a warp of each input
    linked: bool = False  # learn a warp of the target
    additive: bool = False  # polynomials above the first degree
    ridges: int = 0  # oblique directions


@dataclass(frozen=True)
class Prior:
    """A Student law with four degrees of freedom on each of `size` values, within limits."""

    size: int
    centre: float
    width: float
    low: float
    high: float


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
        d, form, t = self.u.shape[1], self.form, TUNE
        return {
            "length": Prior(d, t["length"] + 0.5 - 0.5 * np.log(d), t["lsd"], -7, 4.5),
            "variance": Prior(1, t["v"], t["vsd"], -14, 7),
            "trend": Prior(d, t["trend"], t["tsd"], -9, 2),
            "decay": Prior(form.additive, -1.2, 0.7, -4, 0),
            "bend": Prior(d * form.bent, 0, t["bend"], -7, 7),
            "ridge": Prior(d * form.ridges, 0, t["ridge"], -30, 30),
            "link": Prior(2 * form.linked, 1.0, 2.0, -9, FAR),
            "gain": Prior(1, 0, t["gain"] if self.nugget else 3, -2 if self.nugget else -20, 4),
            "nugget": Prior(self.nugget, -9, 4, -22, 1),
        }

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
            variance=float(np.exp(s["variance"][0])),
            rough=self.form.rough,
            sizes=decay[:, None] * np.exp(s["trend"]),
        )

    def link(self, s: Settings) -> Link:
        if not self.form.linked:
            return Link(0.0, 1.0)
        bottom, top = self.span
        below, above = (top - bottom) * np.exp(s["link"])
        logit = np.log((self.y - bottom + below) / (top + above - self.y))
        return Link(float(logit.mean()), float(logit.std()), bottom - below, top + above)

    def variances(self, s: Settings, slope: Array, noise: Array) -> tuple[Array, float]:
        """The sampling noise on the linked scale, and the nugget."""
        floor = JITTER * (CONSTANT + np.exp(s["variance"][0]))
        return np.exp(s["gain"]) * noise * slope**2, float(np.exp(s["nugget"]).sum() + floor)

    def loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior density of the settings, and its gradient."""
        s = self.unpack(theta)
        kernel, link = self.kernel(s), self.link(s)
        target, slope = link(self.y), link.slope(self.y)
        noise, nugget = self.variances(s, slope, self.noise)
        n, d = self.u.shape

        w = bend(self.u, kernel.rate)
        z = (w - 0.5) @ kernel.projection
        raw = powers(w).reshape(n, DEGREE, d)
        trend = ((LEGENDRE @ raw) * kernel.sizes).reshape(n, -1)
        local, falloff = _stationary(half_distances(z, z), kernel)
        covariance = trend @ trend.T
        covariance += local
        covariance += CONSTANT
        covariance.flat[:: n + 1] += noise + nugget
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            return 1e10, np.zeros_like(theta)
        alpha = lapack.dpotrs(factor, target, lower=True)[0]
        value = 0.5 * target @ alpha + np.log(factor.diagonal()).sum() - np.log(slope).sum()

        # The derivative by any setting is half the sum of (C⁻¹ - ααᵀ) times the derivative of C.
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        excess = lower.T + lower
        excess.flat[:: n + 1] *= 0.5
        excess -= alpha[:, None] * alpha
        by_noise = 0.5 * excess.diagonal() * noise
        pull = excess * falloff
        by_z = pull @ z - pull.sum(axis=1)[:, None] * z
        by_projection = w.T @ by_z
        by_trend = (excess @ trend).reshape(n, DEGREE, d)
        by_size = (by_trend * trend.reshape(n, DEGREE, d)).sum(axis=0)
        by_floor = 0.5 * excess.trace()
        gradient = {
            "length": by_projection.diagonal() * kernel.projection.diagonal(),
            "variance": 0.5 * np.vdot(excess, local) + by_floor * JITTER * kernel.variance,
            "trend": by_size.sum(axis=0),
            "decay": np.arange(DEGREE) @ by_size.sum(axis=1),
            "ridge": by_projection[:, d:].T.ravel(),
            "gain": by_noise.sum(),
            "nugget": by_floor * np.exp(s["nugget"]),
        }
        if self.form.bent:
            by_power = LEGENDRE.T @ (by_trend * kernel.sizes)
            by_t = by_power[:, 0] + (by_power[:, 1:] * raw[:, :-1] * [[2], [3], [4]]).sum(axis=1)
            by_w = by_z @ kernel.projection.T + 2 * by_t
            rate = kernel.rate
            w_by_bend = ((1 + rate) * self.u / (1 + rate * self.u) - w) / np.log1p(rate)
            gradient["bend"] = (by_w * w_by_bend).sum(axis=0)
        if self.form.linked:
            gradient["link"] = self._by_link(link, target, slope, alpha, 2 * by_noise - 1)

        distance = (theta - self.table[0]) / self.table[1]
        total = 5 * distance / (4 + distance**2) / self.table[1]
        for name, part in gradient.items():
            total[self._slices[name]] += part
        return float(value + 2.5 * np.log1p(distance**2 / 4).sum()), total

    def _by_link(
        self, link: Link, target: Array, slope: Array, by_target: Array, by_log_slope: Array
    ) -> Array:
        """The derivative by the log distance of each asymptote."""
        gaps = np.array([[self.span[0] - link.low], [link.high - self.span[1]]])
        inverse = 1 / np.array([self.y - link.low, link.high - self.y])
        logit = gaps * inverse * [[1], [-1]] / link.scale
        log_scale = (logit * target).mean(axis=1, keepdims=True)
        moved = logit - logit.mean(axis=1, keepdims=True) - target * log_scale
        log_slope = -gaps * inverse**2 / (slope * link.scale) - log_scale
        return np.asarray(moved @ by_target + log_slope @ by_log_slope)


def _stationary(half: Array, kernel: Kernel) -> tuple[Array, Array]:
    """The stationary term, and minus its derivative by half the squared distance."""
    if not kernel.rough:
        local = np.exp(np.subtract(np.log(kernel.variance), half, out=half), out=half)
        return local, local
    r = np.sqrt(10 * half)
    decay = np.exp(np.log(kernel.variance) - r)
    r += 1
    r *= decay
    half *= decay
    half *= 10 / 3
    half += r
    r *= 5 / 3
    return half, r
