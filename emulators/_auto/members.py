"""Fit one member: a part for each piece of a split, and the gates that share the mass out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from emulators._auto import warping
from emulators._auto.levels import LEVELS
from emulators._auto.model import Mixture, Part, Spread, Warp, side_by_side
from emulators._auto.moments import feature, fit_moments
from emulators._auto.samples import Samples
from emulators._auto.shape import fit_shape
from emulators._auto.splitting import Split
from emulators._auto.tune import T
from emulators._gp import fitting
from emulators._gp.fitting import Regressed, regress
from emulators._gp.model import Regression
from emulators._knots import Knots
from emulators._types import Array, Bounds

WORTH_WARPING = 0.01  # gain in log likelihood per value


@dataclass(frozen=True, eq=False)
class Plan:
    """What one member is to be."""

    name: str
    split: Split
    warped: bool


def fit_member(samples: Samples, whole: bool, plan: Plan) -> tuple[Mixture, Knots]:
    """The member, and its law at each point as predicted without that point."""
    pieces = [samples.where(plan.split.labels == j) for j in range(len(plan.split.limits))]
    parts = [
        fit_part(piece, whole, plan.warped, limits)
        for piece, limits in zip(pieces, plan.split.limits, strict=True)
    ]
    runs = np.array([piece.effective for piece in pieces])
    gates = [fit_gate(samples.u, runs[j], runs[j:].sum(axis=0)) for j in range(len(runs) - 1)]
    member = Mixture(tuple(part for part, _ in parts), tuple(gate.model for gate in gates))
    return member, side_by_side([q for _, q in parts], [gate.held_out for gate in gates])


def fit_part(samples: Samples, whole: bool, warped: bool, limits: Bounds) -> tuple[Part, Array]:
    """The part, and its held-out quantiles (N, K)."""
    flat = np.zeros((len(samples.u), len(LEVELS)))
    if not np.ptp(samples.values):
        return Part(Warp(float(samples.values[0]), 1.0), Regression()), flat + samples.values[0]
    if samples.deterministic:
        warp = warping.straight(samples.values)
        exact = np.where(samples.counts > 0, 0.0, np.inf)
        fit = regress(samples.u, samples.mean(warp(samples.values)), exact, forms=fitting.THOROUGH)
        part = Part(warp, fit.model, limits=limits)
        return part, part.unwarped(flat + fit.held_out[:, None])
    if whole:
        samples, limits = samples.dithered(), (limits[0] + 0.5 + 1e-6, limits[1] - 0.5 - 1e-6)
    warp, gain = warping.curved(samples) if warped else (None, 0.0)
    if warp is None or gain < WORTH_WARPING:
        warp = warping.straight(samples.values)
    moments = fit_moments(replace(samples, values=warp(samples.values)))
    scale, by_scale = moments.scale, feature(moments.scale)
    shape = fit_shape(
        replace(samples, values=moments.residuals),
        moments.power,
        by_scale.append(moments.features, scale.smoothed),
        by_scale.append(moments.moved, scale.held_out),
    )
    scale_limits = (float(scale.smoothed.min() - 2), float(scale.smoothed.max() + 1.5))
    spread = Spread(
        moments.by_location,
        scale.model,
        scale_limits,
        by_scale,
        shape.base,
        shape.modes,
        shape.scores,
    )
    part = Part(warp, moments.location.model, spread, limits)
    about = spread.quantiles(scale.held_out, shape.held_out)
    return part, part.unwarped(moments.location.held_out[:, None] + about)


def fit_gate(u: Array, hits: Array, trials: Array) -> Regressed:
    """Regress the logit of a binomial share, by Laplace's approximation."""
    share = hits / np.maximum(trials, 1e-9)
    smoothed = (hits + 0.5) / (trials + 1)
    logit = np.log(smoothed / (1 - smoothed))
    fit = None
    for forms, search in (
        (fitting.BENT, True),
        (None, False),
        (T["gate_forms"], True),
        (None, False),
        (None, True),
        (None, False),
    ):
        p = expit(logit)
        # A floor on the curvature shortens wild steps, and leaves the solution where it is.
        curvature = np.maximum(np.maximum(p * (1 - p), np.abs(share - p) / 3), 1e-6)
        noise = np.where(trials > 0, 1 / (np.maximum(trials, 1e-9) * curvature), np.inf)
        target = logit + (share - p) / curvature
        fit = regress(
            u,
            target,
            noise,
            forms=forms or fitting.BENT,
            start=None if forms else fit,
            search=search,
        )
        logit = fit.smoothed.clip(-12, 12)
    assert fit is not None
    return fit
