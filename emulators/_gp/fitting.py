"""Fit several forms of Gaussian process to one target, and average them by their evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from emulators._gp.kernel import Link
from emulators._gp.likelihood import Form, Problem, Settings
from emulators._gp.model import Process, Regression, blend
from emulators._gp.posterior import condition
from emulators._types import Array

SEARCH_POINTS = 500  # settings are learned on at most this many points
EXACT_POINTS = 2000  # above this, predictions go through inducing points
INDUCING_POINTS = 1000
SMALLEST_SHARE = 0.1
T = dict(iters=60, temp=2.0, cost=0.5, ftol=0.02)

PLAIN = (Form(rough=True),)
BENT = (Form(rough=True, bent=True),)
THOROUGH = (
    Form(rough=True, bent=True, linked=True),
    Form(rough=False, bent=True, linked=True, additive=True),
    Form(rough=False, bent=True, linked=True, ridges=1),
)


@dataclass(frozen=True)
class Regressed:
    """A regression, and what it says of each training point (N,).

    held_out, deviation: the prediction made without that point, and the deviation of its error
    smoothed:            the best estimate of the point's true value, using the point too
    leverage:            the weight that this estimate gives to the point's own observation
    """

    model: Regression
    held_out: Array
    deviation: Array
    smoothed: Array
    leverage: Array
    settings: tuple[tuple[Form, Settings, float], ...] = ()


def regress(
    u: Array,
    y: Array,
    noise: Array | None = None,
    *,
    forms: tuple[Form, ...] = BENT,
    nugget: bool = True,
    moved: Array | None = None,
    start: Regressed | None = None,
    search: bool = True,
) -> Regressed:
    """Regress `y` (N,) on features `u` (N, D) in [0, 1].

    noise:  each observation's sampling variance, infinite where there is none; learned if absent
    nugget: whether scatter beyond `noise` is detail of the function (else, it is more noise)
    moved:  the features at which to make the held-out predictions, if not `u`
    start:  an earlier fit whose forms and settings to go on from, or to keep if not `search`
    """
    if noise is None:
        noise, nugget = np.full(len(y), 0.05 * y.var()), False
    seen = np.flatnonzero(np.isfinite(noise))
    if len(seen) < 3 or not np.ptp(u[seen], axis=0).any() or _is_flat(y[seen]):
        return constant(y, noise)
    if len(seen) > SEARCH_POINTS:
        seen = np.random.default_rng(0).permutation(seen)
    weights = 1 / (noise[seen] + y[seen].var())
    centre = np.average(y[seen], weights=weights)
    scale = np.sqrt(np.average((y[seen] - centre) ** 2, weights=weights))
    standard, variance = (y[seen] - centre) / scale, noise[seen] / scale**2
    margin = 2 * np.sqrt(variance) + 1e-6
    span = _rounded(np.array([(standard - margin).min(), (standard + margin).max()]))
    few = slice(SEARCH_POINTS)
    problem = Problem(
        _rounded(u[seen][few]),
        _rounded(standard[few]),
        np.exp(_rounded(np.log(variance[few] + 1e-30))),
        (span[0], span[1]),
        nugget,
        forms[0],
    )
    if start and start.settings:
        found = [
            (form, _search(replace(problem, form=form), settings)[0] if search else settings, share)
            for form, settings, share in start.settings
        ]
    else:
        found = _compare(problem, forms)
    fits = [
        _condition(replace(problem, form=form), settings, u, y, noise, seen, moved, centre, scale)
        for form, settings, _ in found
    ]
    shares = tuple(share for *_, share in found)
    held_out, deviation = blend(shares, [(fit.held_out, fit.deviation) for fit in fits])
    return Regressed(
        Regression(tuple(fit.model.processes[0] for fit in fits), shares),
        held_out,
        deviation,
        np.array(shares) @ [fit.smoothed for fit in fits],
        np.array(shares) @ [fit.leverage for fit in fits],
        tuple(found),
    )


def constant(y: Array, noise: Array) -> Regressed:
    """The weighted mean, as a regression."""
    seen = np.isfinite(noise)
    y = np.where(seen, y, 0.0)
    if not seen.any():
        return Regressed(Regression(), y, y, y, y)
    scatter = 0.0 if _is_flat(y[seen]) else max(y[seen].var() - noise[seen].mean(), 0.0)
    variance = noise + scatter
    weights = np.ones(len(y)) * seen if variance.min() <= 0 else variance.min() / variance
    leverage = weights / weights.sum()
    level = float(y[seen][0] + leverage @ (y - y[seen][0]))
    held_out = level - (y - level) * leverage / np.maximum(1 - leverage, 1e-9)
    doubt = float(np.sqrt(leverage[seen] ** 2 @ variance[seen] + scatter))
    everywhere = np.ones(len(y))
    model = Regression(level=level, doubt=doubt)
    return Regressed(model, held_out, doubt * everywhere, level * everywhere, leverage)


def _is_flat(y: Array) -> bool:
    return bool(np.ptp(y) <= 1e-13 * np.abs(y).max() + 1e-150)


def _rounded(values: Array) -> Array:
    """Drop the last bits, which depend on the user's units and which a search would amplify."""
    return np.asarray(np.round(values * 2.0**24) / 2.0**24)


def _compare(problem: Problem, forms: tuple[Form, ...]) -> list[tuple[Form, Settings, float]]:
    """Search each form from the best so far, and share the weight by penalised likelihood."""
    found: list[tuple[float, Form, Settings]] = []
    for form in forms:
        form = replace(form, ridges=min(form.ridges, problem.u.shape[1] - 1))
        if any(form == other for _, other, _ in found):
            continue
        current = replace(problem, form=form)
        start = dict(min(found, key=lambda entry: entry[0])[2]) if found else {}
        if form.ridges:
            start |= _ridge_start(current, start)
        settings, loss = _search(current, start)
        d = problem.u.shape[1]
        loss += T["cost"] * d * (form.ridges + form.bent)
        found.append((loss, form, settings))
    found.sort(key=lambda entry: entry[0])
    shares = np.exp([(found[0][0] - loss) / T["temp"] for loss, *_ in found])
    shares = shares[shares >= SMALLEST_SHARE * shares.sum()]
    return [
        (form, settings, float(share))
        for (_, form, settings), share in zip(found, shares / shares.sum(), strict=False)
    ]


def _ridge_start(problem: Problem, start: Settings) -> Settings:
    """Point a new ridge along the direction in which the current fit's slope varies most."""
    s = problem.unpack(problem.pack(start))
    kernel, link = problem.kernel(s), problem.link(s)
    noise, nugget = problem.variances(s, link.slope(problem.y), problem.noise)
    n, d = problem.u.shape
    weights = condition(kernel, problem.u, link(problem.y), noise + nugget, n).weights
    process = Process(kernel, link, problem.u, noise, nugget, weights)
    step = 1e-3 * (1 + kernel.rate * problem.u) * np.log1p(kernel.rate) / kernel.rate
    here = process.linked(problem.u)
    slopes = np.array([process.linked(problem.u + step * e) - here for e in np.eye(d)])
    directions = np.linalg.eigh(np.cov(slopes))[1].T[::-1][: problem.form.ridges]
    directions *= np.sign(directions.sum(axis=1, keepdims=True) + 1e-9)
    reach = np.linalg.norm(directions @ kernel.projection, axis=1, keepdims=True)
    return {"ridge": (directions * np.maximum(reach, 0.5)).ravel(), "length": s["length"] - 0.7}


def _search(problem: Problem, start: Settings) -> tuple[Settings, float]:
    history: list[float] = []

    def stop_when_stalled(intermediate_result) -> None:  # type: ignore[no-untyped-def]
        history.append(intermediate_result.fun)
        if len(history) > 4 and history[-5] - history[-1] < 4 * T["ftol"]:
            raise StopIteration

    result = minimize(
        problem.loss,
        problem.pack(start),
        jac=True,
        method="L-BFGS-B",
        bounds=problem.table[2:].T,
        callback=stop_when_stalled,
        options={"maxiter": T["iters"], "maxcor": 30},
    )
    return problem.unpack(result.x), float(result.fun)


def _condition(
    problem: Problem,
    settings: Settings,
    u: Array,
    y: Array,
    noise: Array,
    seen: Array,
    moved: Array | None,
    centre: float,
    scale: float,
) -> Regressed:
    """Condition one process on all points, and leave each out in closed form."""
    settings = problem.unpack(problem.pack(settings))
    kernel, link = problem.kernel(settings), problem.link(settings)
    if link.high > link.low:
        link = replace(link, low=centre + scale * link.low, high=centre + scale * link.high)
    else:
        link = Link(centre, scale)
    z = link(y[seen])
    sampling, nugget = problem.variances(settings, link.slope(y[seen]), noise[seen])
    centres = len(seen) if len(seen) <= EXACT_POINTS else INDUCING_POINTS
    posterior = condition(kernel, u[seen], z, sampling + nugget, centres)
    process = Process(kernel, link, u[seen], sampling + nugget, nugget, posterior.weights)

    held_out, deviation, smoothed, leverage = np.zeros((4, len(y)))
    shift = posterior.residual / posterior.precision
    left_out = z - shift
    if moved is not None:
        cross = posterior.root @ kernel(u[seen][:centres], moved[seen])
        left_out = process.linked(moved[seen]) - shift * (cross * posterior.gain).sum(axis=0)
    held_out[seen] = link.inverse(left_out)
    error = np.sqrt(np.maximum(1 / posterior.precision - sampling, nugget))
    deviation[seen] = link.spread(left_out, error)
    smoothed[seen] = link.inverse(z - sampling * posterior.residual)
    leverage[seen] = np.clip(1 - sampling * posterior.precision, 0, 1)
    if (unseen := ~np.isfinite(noise)).any():
        smoothed[unseen] = process.mean(u[unseen])
        held_out[unseen], deviation[unseen] = process.moments(
            (u if moved is None else moved)[unseen]
        )
    return Regressed(Regression((process,), (1.0,)), held_out, deviation, smoothed, leverage)
