"""Fit several forms of Gaussian process to one target, and average them by their evidence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulators._core.types import Array
from emulators._gp.kernel import KINKED, ROUGH, SMOOTH, condition
from emulators._gp.likelihood import Form, Problem, Settings
from emulators._gp.link import Link
from emulators._gp.model import Process, Regression, blend
from emulators._gp.search import WeightedForm, compare, optimise, polish

SEARCH_POINTS = 500  # settings are learned on at most this many points
POLISH_POINTS = 1000  # then those of the best forms are refined on this many
EXACT_POINTS = 1500  # above this, predictions go through inducing points
INDUCING_POINTS = 700
# These raise the variance of the error, so that 90% bands hold the truth that often.
_BASE_INFLATION, _TUNING_INFLATION = 1.35, 1.0

LINEAR = Form(SMOOTH, stationary=False)
BENT = (Form(ROUGH, bent=True),)
THOROUGH = (
    Form(ROUGH, bent=True, linked=2, additive=True),
    Form(SMOOTH, bent=True, linked=2, additive=True),
    Form(SMOOTH, linked=1),
    Form(SMOOTH, bent=True, linked=2, additive=True, logged=True),
    LINEAR,
    Form(KINKED, bent=True, linked=2, additive=True),
    Form(ROUGH, bent=True, linked=2, additive=True, ridges=1),
    Form(SMOOTH, bent=True, linked=1, ridges=1),
)


@dataclass(frozen=True)
class RegressionFit:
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
    settings: tuple[WeightedForm, ...] = ()


def regress(
    u: Array,
    y: Array,
    noise: Array | None = None,
    *,
    forms: tuple[Form, ...] = BENT,
    nugget: bool = True,
    moved: Array | None = None,
    start: RegressionFit | None = None,
    search: bool = True,
) -> RegressionFit:
    """Regress `y` (N,) on features `u` (N, D) in [0, 1].

    noise:  each observation's sampling variance, infinite where there is none; learned if absent
    nugget: whether scatter beyond `noise` is detail of the function (else, it is more noise)
    moved:  the features at which to make the held-out predictions, if not `u`
    start:  an earlier fit whose forms and settings to go on from, or to keep if not `search`
    """
    if noise is None:
        noise, nugget = np.full(len(y), 0.05 * y.var()), False
    seen = np.flatnonzero(np.isfinite(noise))
    fewest = 2 if nugget else 3  # two points can differ by more than their noise, if it is known
    if len(seen) < fewest or not np.ptp(u[seen], axis=0).any() or _is_flat(y[seen]):
        return constant(y, noise)
    if len(seen) > SEARCH_POINTS:
        seen = np.random.default_rng(0).permutation(seen)
    data = _Data(u, y, noise, seen, moved, nugget)
    if start and start.settings:
        found = [
            (form, optimise(data.problem(form), settings)[0] if search else settings, share)
            for form, settings, share in start.settings
        ]
    else:
        found = compare(data.problem(forms[0]), forms)
        if len(seen) > 1.5 * SEARCH_POINTS and len(forms) > 1:
            found = polish(data.problem(forms[0], POLISH_POINTS), found)
    fits = [data.condition(form, settings) for form, settings, _ in found]
    shares = tuple(share for *_, share in found)
    held_out, deviation = blend(shares, [(fit.held_out, fit.deviation) for fit in fits])
    # Settings that were fitted to these points make the process underestimate its error.
    freedom = sum(share * sum(map(len, settings.values())) for _, settings, share in found)
    inflation = float(np.sqrt(_BASE_INFLATION + min(freedom / len(seen), 1) * _TUNING_INFLATION))
    return RegressionFit(
        Regression(tuple(fit.model.processes[0] for fit in fits), shares, inflation),
        held_out,
        deviation * inflation,
        np.array(shares) @ [fit.smoothed for fit in fits],
        np.array(shares) @ [fit.leverage for fit in fits],
        tuple(found),
    )


def constant(y: Array, noise: Array) -> RegressionFit:
    """The weighted mean, as a regression."""
    seen = np.isfinite(noise)
    y = np.where(seen, y, 0.0)
    if not seen.any():
        return RegressionFit(Regression(), y, y, y, y)
    scatter = 0.0 if _is_flat(y[seen]) else max(y[seen].var() - noise[seen].mean(), 0.0)
    variance = noise + scatter
    weights = np.ones(len(y)) * seen if variance.min() <= 0 else variance.min() / variance
    leverage = weights / weights.sum()
    level = float(y[seen][0] + leverage @ (y - y[seen][0]))
    held_out = level - (y - level) * leverage / np.maximum(1 - leverage, 1e-9)
    doubt = float(np.sqrt(leverage[seen] ** 2 @ variance[seen] + scatter))
    everywhere = np.ones(len(y))
    model = Regression(level=level, doubt=doubt)
    return RegressionFit(model, held_out, doubt * everywhere, level * everywhere, leverage)


def _is_flat(y: Array) -> bool:
    return bool(np.ptp(y) <= 1e-13 * np.abs(y).max() + 1e-150)


def _rounded(values: Array) -> Array:
    """Drop the last bits, which depend on the user's units and which a search would amplify."""
    return np.asarray(np.round(values * 2.0**24) / 2.0**24)


@dataclass(frozen=True, eq=False)
class _Data:
    """The arguments of `regress`. `seen` indexes the observed points, in the order of their use."""

    u: Array
    y: Array
    noise: Array
    seen: Array
    moved: Array | None
    nugget: bool

    @cached_property
    def units(self) -> Link:
        """The link that standardises the target, with less weight on its noisiest values."""
        y = self.y[self.seen]
        weights = 1 / (self.noise[self.seen] + y.var())
        centre = float(np.average(y, weights=weights))
        return Link(centre, float(np.sqrt(np.average((y - centre) ** 2, weights=weights))))

    def problem(self, form: Form, points: int = SEARCH_POINTS) -> Problem:
        y, noise = self.units(self.y[self.seen]), self.noise[self.seen] / self.units.scale**2
        margin = 2 * np.sqrt(noise) + 1e-6
        low, high = _rounded(np.array([(y - margin).min(), (y + margin).max()]))
        u, y = _rounded(self.u[self.seen[:points]]), _rounded(y[:points])
        noise = np.exp(_rounded(np.log(noise[:points] + 1e-30)))
        return Problem(u, y, noise, (low, high), self.nugget, form)

    def condition(self, form: Form, settings: Settings) -> RegressionFit:
        """Condition one process on all points, and leave each out in closed form."""
        problem, seen = self.problem(form), self.seen
        settings = problem.unpack(problem.pack(settings))
        kernel, link = problem.kernel(settings), self.units
        if form.linked:
            link = problem.link(settings)
            low, high = self.units.inverse(np.array([link.low, link.high])).tolist()
            link = replace(link, low=low, high=high)
        u, z = self.u[seen], link(self.y[seen])
        sampling, nugget = problem.variances(settings, link.slope(self.y[seen]), self.noise[seen])
        centres = len(seen) if len(seen) <= EXACT_POINTS else INDUCING_POINTS
        posterior = condition(kernel, u, z, sampling + nugget, centres)
        process = Process(kernel, link, u, sampling + nugget, nugget, posterior.weights)

        held_out, deviation, smoothed, leverage = np.zeros((4, len(self.y)))
        shift = posterior.residual / posterior.precision
        left_out = z - shift
        if self.moved is not None:
            cross = kernel(u[:centres], self.moved[seen])
            own = (posterior.root @ cross * posterior.gain).sum(axis=0)
            left_out = posterior.weights @ cross - shift * own
        held_out[seen] = link.inverse(left_out)
        error = np.sqrt(np.maximum(1 / posterior.precision - sampling, nugget))
        deviation[seen] = link.spread(left_out, error)
        smoothed[seen] = link.inverse(z - sampling * posterior.residual)
        leverage[seen] = np.clip(1 - sampling * posterior.precision, 0, 1)
        if (unseen := ~np.isfinite(self.noise)).any():
            smoothed[unseen] = link.inverse(process.linked(self.u[unseen]))
            at = self.u if self.moved is None else self.moved
            held_out[unseen], deviation[unseen] = process.moments(at[unseen])
        return RegressionFit(
            Regression((process,), (1.0,)), held_out, deviation, smoothed, leverage
        )
