"""Fit one member of `auto`: a part for each piece of a split, and gates for their masses."""

import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from emulators._auto import warping
from emulators._auto.levels import LEVELS, side_by_side
from emulators._auto.model import Mixture, Part, Spread, Stack, Warp
from emulators._auto.moments import Features, fit_moments
from emulators._auto.samples import Samples
from emulators._auto.shape import fit_shape
from emulators._auto.splitting import Split, count_limits
from emulators._auto.tails import tail_doubt
from emulators._auto.walls import walls
from emulators._core.knots import Knots
from emulators._core.types import Array, Bounds
from emulators._gp import fitting
from emulators._gp.fitting import RegressionFit, regress
from emulators._gp.kernel import ROUGH, SMOOTH
from emulators._gp.likelihood import Form
from emulators._gp.model import Regression
from emulators._io.work import Work

_INSIDE = 1e-6  # keeps a limit of counts inside the cell of the last possible one
_GATE_FORMS = (
    Form(ROUGH, bent=True),
    Form(SMOOTH, bent=True, additive=True),
    fitting.LINEAR,
    Form(SMOOTH, bent=True, ridges=1),
)


@dataclass(frozen=True, eq=False)
class Member:
    """A member to fit: its kind, how it splits the runs, and whether it may warp the output."""

    name: str
    split: Split
    warped: bool


def fit_members(
    samples: Samples, plans: list[Member], whole: bool, bounds: Bounds, work: Work
) -> list[tuple[Mixture, Knots]]:
    """Each member, and its law at each point as predicted without that point."""
    floor, ceiling = count_limits(samples) if whole else bounds
    tasks: dict[Hashable, Callable[[], Any]] = {}  # members of one split share atoms and gates
    keys = []
    for plan in plans:
        pieces = [samples.where(plan.split.labels == j) for j in range(len(plan.split.limits))]
        runs = np.array([piece.effective for piece in pieces])
        parts = [(plan.split, j, plan.warped and not p.deterministic) for j, p in enumerate(pieces)]
        for key, piece, (low, high) in zip(parts, pieces, plan.split.limits, strict=True):
            limits = max(low, floor), min(high, ceiling)
            tasks[key] = partial(fit_part, piece, whole, plan.warped, limits)
        gates = [(plan.split, j) for j in range(len(runs) - 1)]
        for j, gate in enumerate(gates):
            tasks[gate] = partial(fit_gate, samples.u, runs[j], runs[j:].sum(axis=0))
        keys.append((parts, gates))
    seconds = len(plans) * (0.5 + min(len(samples.u), 3000) / 40)
    fits = dict(zip(tasks, work.map(operator.call, tasks.values(), seconds=seconds), strict=True))
    return [
        _assembled(samples, whole, [fits[key] for key in parts], [fits[key] for key in gates])
        for parts, gates in keys
    ]


def _assembled(
    samples: Samples, whole: bool, parts: list[tuple[Part, Array]], gates: list[RegressionFit]
) -> tuple[Mixture, Knots]:
    """Join parts and gates, and keep the parts inside any walls that the runs imply."""
    member = Mixture(tuple(part for part, _ in parts), tuple(gate.model for gate in gates))
    if any(part.spread for part in member.parts):
        low, high = walls(samples, Stack((member,), (1.0,), whole).knots(samples.u), whole)
        if whole:
            low, high = np.ceil(low) - 0.5 + _INSIDE, np.floor(high) + 0.5 - _INSIDE
        parts = [_confined(part, q, low, high) for part, q in parts]
        member = replace(member, parts=tuple(part for part, _ in parts))
    return member, side_by_side([q for _, q in parts], [gate.held_out for gate in gates])


def _confined(part: Part, held_out: Array, low: float, high: float) -> tuple[Part, Array]:
    limits = float(max(part.limits[0], low)), float(min(part.limits[1], high))
    if limits == part.limits:
        return part, held_out
    part = replace(part, limits=limits)
    return part, part.confined(held_out)


def fit_part(samples: Samples, whole: bool, warped: bool, limits: Bounds) -> tuple[Part, Array]:
    """The part, and its held-out quantiles (N, K)."""
    flat = np.zeros((len(samples.u), len(LEVELS)))
    if not np.ptp(samples.values):
        return Part(Warp(float(samples.values[0]), 1.0), Regression()), flat + samples.values[0]
    if samples.deterministic:
        if np.isin(samples.values, (0, 1)).all():
            limits = (0.0, 1.0)  # the error band of a 0/1 output must stay within them
        warp = warping.straight(samples.values)
        exact = np.where(samples.counts > 0, 0.0, np.inf)
        fit = regress(samples.u, samples.mean(warp(samples.values)), exact, forms=fitting.THOROUGH)
        part = Part(warp, fit.model, limits=limits)
        return part, part.unwarped(flat + fit.held_out[:, None], fit.held_out)
    if whole:
        samples, limits = samples.dithered(), (limits[0] + 0.5 + _INSIDE, limits[1] - 0.5 - _INSIDE)
    warp = warping.straight(samples.values)
    if warped:
        curve, gain = warping.curved(samples)
        warp = curve if gain >= warping.WORTHWHILE else warp
    location, scale = fit_moments(replace(samples, values=warp(samples.values)))
    by_location, features = Features(samples.u, samples.u).extended(location)
    by_scale, features = features.extended(scale.fit)
    shape = fit_shape(replace(samples, values=scale.residuals), scale.power, features)
    reach = (float(scale.fit.smoothed.min() - 2), float(scale.fit.smoothed.max() + 1.5))
    doubt = tail_doubt(LEVELS, samples.effective.sum())
    spread = Spread(
        by_location, scale.fit.model, reach, by_scale, shape.base, shape.modes, shape.scores, doubt
    )
    part = Part(warp, location.model, spread, limits, soft_limits=not whole)
    about = spread.quantiles(scale.fit.held_out, shape.held_out)
    return part, part.unwarped(location.held_out[:, None] + about, location.held_out)


def fit_gate(u: Array, hits: Array, trials: Array) -> RegressionFit:
    """Regress the logit of a binomial share, by Newton steps to Laplace's approximation."""
    share = hits / np.maximum(trials, 1e-9)

    def working(logit: Array) -> tuple[Array, Array, Array]:
        logit = logit.clip(-12, 12)
        p = expit(logit)
        # A floor on the curvature shortens wild steps, and leaves the solution where it is.
        curvature = np.maximum(p * (1 - p), np.abs(share - p) / 3)
        noise = np.where(trials > 0, 1 / (np.maximum(trials, 1e-9) * curvature), np.inf)
        return u, logit + (share - p) / curvature, noise

    logit = np.log((hits + 0.5) / (trials - hits + 0.5))
    fits = []
    for forms in (fitting.BENT, fitting.BENT, _GATE_FORMS):
        fit = regress(*working(logit), forms=forms)
        fit = regress(*working(fit.smoothed), start=fit, search=False)
        logit = fit.smoothed
        fits.append(fit)
    # Where shares are all 0 or 1, logits and their noise grow until a search sees no signal.
    losses = [
        -hits @ log_expit(f.held_out) - (trials - hits) @ log_expit(-f.held_out) for f in fits
    ]
    return [f for f, loss in zip(fits, losses, strict=True) if loss <= 2 * min(losses) + 5][-1]
