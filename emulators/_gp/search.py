"""Optimise the hyperparameters ("settings") of each form of process, and weight the forms."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from emulators._core.types import Array
from emulators._gp.kernel import ROUGH, SMOOTH
from emulators._gp.likelihood import Form, Problem, Settings

WeightedForm = tuple[Form, Settings, float]  # the last is the share of the weight

_TEMPERATURE = 7.0  # flattens the weights, since no form is exactly right
_SMALLEST_SHARE = 0.1
_ROUGH_BONUS = 3.0  # where two forms fit alike, the rough one errs less far from the points
_MOST_RIDGES = 3
_RIDGE_PRICE = 0.7  # per input: a free direction gains about this much from noise alone
_HELD_OUT = 0.25  # the weight of the leave-one-out loss, beside that of the evidence
_HESSIAN_POINTS = 160  # Occam's factor grows only as the log of the number of points
_CLEAR_SIGNAL = 8.0  # variance over noise below which a link would only fit the noise
_SHARP_SIGNAL = 300.0  # and above which there is too little noise for a ridge to overfit
_SHARP_PRICE = 0.4  # the factor on a ridge's penalty in that case


def compare(problem: Problem, forms: tuple[Form, ...]) -> list[WeightedForm]:
    """Optimise each form: those with warped inputs from the best so far, the others afresh.

    While the best form has ridges, one more ridge is tried. With little noise every number of
    ridges is tried, since a function of two or three ratios may gain nothing from one alone.
    """
    linked = _signal_to_noise(problem) > _CLEAR_SIGNAL
    most = min(_MOST_RIDGES, problem.u.shape[1] - 1)
    queue = [replace(f, ridges=min(f.ridges, most), linked=f.linked * linked) for f in forms]
    is_sharp = _signal_to_noise(problem) > _SHARP_SIGNAL
    if is_sharp:  # the search for a ridge then has many optima, so give it a second start
        queue += [replace(f, linked=2) for f in queue if f.ridges and f.rough == SMOOTH]
    queue = list(dict.fromkeys(queue))
    found: list[tuple[float, Form, Settings]] = []
    lowest = np.inf
    prices: list[float] = []
    for form in queue:
        current = replace(problem, form=form)
        sources = [
            (f, s) for _, f, s in found if f.stationary and form.bent and f.logged == form.logged
        ]
        sources = [(f, s) for f, s in sources if f.ridges + 1 >= form.ridges]
        if is_sharp and form.ridges:  # a smooth fit's slopes point best along a ridge
            sources.sort(key=lambda source: source[0].rough != SMOOTH)
        source, start = sources[0] if sources else (form, {})
        if source.ridges < form.ridges:
            start = start | _new_ridge(replace(problem, form=source), start)
        settings, loss = optimise(current, start, lowest)
        lowest = min(lowest, loss)
        cost = _misfit(current, settings, loss) if len(queue) > 1 else 0.0
        # Occam's factor is half the work, so a form that cannot win any weight goes without it.
        least = 0.6 * min(prices, default=0) * form.stationary
        if found and cost + least > found[0][0] - _TEMPERATURE * np.log(_SMALLEST_SHARE):
            cost += max(prices, default=0)
        elif len(queue) > 1:
            cost += (price := _occam(current, settings))
            prices += [price] * form.stationary
        found.append((cost, form, settings))
        found.sort(key=lambda entry: entry[0])
        if is_sharp:
            if form.rough == SMOOTH and 0 < form.ridges < most:
                queue.append(replace(form, ridges=form.ridges + 1))
        elif form == queue[-1] and 0 < form.ridges == found[0][1].ridges < most:
            queue.append(replace(found[0][1], ridges=form.ridges + 1))
    return _with_shares(found)


def polish(problem: Problem, found: list[WeightedForm]) -> list[WeightedForm]:
    """Refine two forms on more points: the best, and the next best with a stationary term."""
    rivals = [entry for entry in found[1:] if entry[0].stationary]
    polished = []
    for form, start, _ in [found[0], *rivals[:1]]:
        current = replace(problem, form=form)
        settings, loss = optimise(current, start)
        polished.append(
            (_misfit(current, settings, loss) + _occam(current, settings), form, settings)
        )
    return _with_shares(sorted(polished, key=lambda entry: entry[0]))


def _signal_to_noise(problem: Problem) -> float:
    """The target's variance over that of its noise."""
    return float(problem.y.var() / np.median(problem.noise))


def _with_shares(found: list[tuple[float, Form, Settings]]) -> list[WeightedForm]:
    """Turn costs, in rising order, into shares."""
    shares = np.exp([(found[0][0] - cost) / _TEMPERATURE for cost, *_ in found])
    shares = shares[shares >= min(_SMALLEST_SHARE * shares.sum(), shares[0])]
    return [
        (form, settings, float(share))
        for (_, form, settings), share in zip(found, shares / shares.sum(), strict=False)
    ]


def optimise(problem: Problem, start: Settings, rival: float = np.inf) -> tuple[Settings, float]:
    """The posterior mode of the settings, and its loss. Stops early if far behind loss `rival`."""
    history: list[float] = []
    tolerance = 0.02 * max(1, len(problem.y) / 100)

    def stop_when_stalled(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        hopeless = 0.02 * (history[-1] - rival - 20)
        if len(history) > 4 and history[-5] - history[-1] < max(tolerance, hopeless):
            raise StopIteration

    result = minimize(
        problem.loss,
        problem.pack(start),
        jac=True,
        method="L-BFGS-B",
        bounds=problem.table[2:].T,
        callback=stop_when_stalled,
        options={"maxiter": 150, "maxcor": 30},
    )
    return problem.unpack(result.x), float(result.fun)


def _misfit(problem: Problem, settings: Settings, loss: float) -> float:
    """A blend of the loss and the leave-one-out log loss, plus the price of the ridges."""
    process, posterior = problem.process(settings)
    student = 2.5 * np.log1p(posterior.residual**2 / posterior.precision / 4)
    held_out = student - np.log(process.link.slope(problem.y) * np.sqrt(posterior.precision))
    ridges = len(settings["ridge"]) * (
        _SHARP_PRICE if _signal_to_noise(problem) > _SHARP_SIGNAL else 1
    )
    price = _RIDGE_PRICE * ridges - _ROUGH_BONUS * (
        problem.form.rough == ROUGH and _signal_to_noise(problem) > _CLEAR_SIGNAL
    )
    return float((1 - _HELD_OUT) * loss + _HELD_OUT * held_out.sum() + price)


def _occam(problem: Problem, settings: Settings) -> float:
    """The price of fitted settings: Occam's factor, in Laplace's approximation.

    That is the log of how much narrower the settings' posterior is than their prior.
    """
    some = slice(None, None, 1 + (len(problem.y) - 1) // _HESSIAN_POINTS)
    few = replace(problem, u=problem.u[some], y=problem.y[some], noise=problem.noise[some])
    theta = problem.pack(settings)
    gradient = few.loss(theta)[1]
    hessian = np.array([few.loss(theta + 1e-3 * e)[1] - gradient for e in np.eye(len(theta))])
    widths = problem.table[1]
    narrowing = np.linalg.eigvalsh((hessian + hessian.T) / 2e-3 * widths * widths[:, None])
    return float(np.log(np.maximum(narrowing, 0.7)).sum() / 2)


def _new_ridge(problem: Problem, settings: Settings) -> Settings:
    """Point a further ridge along a direction in which the current fit's slope varies much."""
    process, _ = problem.process(settings)
    u, kernel = problem.u, process.kernel
    step: Array = 1e-3 * (1 + kernel.rate * u) * np.log1p(kernel.rate) / kernel.rate
    here = process.linked(u)
    slopes = np.array([process.linked(u + step * e) - here for e in np.eye(u.shape[1])])
    direction = np.linalg.eigh(np.cov(slopes))[1][:, -1 - problem.form.ridges]
    reach = max(float(np.linalg.norm(direction @ kernel.projection)), 0.5)
    return {
        "ridge": np.concatenate([settings["ridge"], direction * reach]),
        "length": settings["length"] - 0.7,
    }
