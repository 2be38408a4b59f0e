"""What `propagate` returns, and how it is worked out from an emulator."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from campaign._decide.assumptions import beyond_runs
from campaign._decide.estimates import LEAST_CHANCE, POINTS, Estimates, from_laws, from_whole_runs
from campaign._decide.importance import Sampler, adapt, rare_outcome
from campaign._decide.pooled import Pooled, laws_at
from campaign._decide.quantities import Quantity
from campaign._decide.regions import Region, regions_of
from campaign._decide.whole_runs import RAREST_CHANCE
from campaign._plan.space import Floats
from campaign._util.tabular import Tabular, with_ends
from campaign._util.words import count
from emulators import Emulator, JointEmulator

_TAILS = 10.0 ** np.arange(-9, -1)
_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])


@dataclass(frozen=True)
class Risk(Tabular):
    """What `propagate` returns: a quantity over the inputs' scatter and the simulator's own.

    Attributes
    ----------
    quantity : str
        The quantity with its output, such as ``"margin:below:0"``.
    label : str
        The same for a reader, such as ``"P(margin ≤ 0)"``.
    value : float
        The estimate.
    interval : (float, float)
        Its 90% interval, which includes the emulator's error.
    mean, std : float
        The mean and the standard deviation of the output.
    levels, quantiles : list of float
        The output's whole distribution: its quantiles at these levels.
    regions : list of Region
        Where the rare outcome of a chance or a quantile happens, the largest share first.
    importance : dict of str to float
        Each input's share of how far those regions lie from the usual inputs.
    assumed : dict of str to str
        The inputs' distributions and correlations, in words.
    cautions : list of str
        Reasons to doubt the answer. Each was also a warning.
    spent : int
        The new runs that it took.
    ending : str or None
        Why no more were done, as in `Refinement`. None with no budget.
    statistic : str
        The quantity as a statistic of the law that `mean`, `std` and `quantiles` describe. For
        ``"y < 0"`` it is ``"y:below:0"``; joined conditions have the law of their margin.
    """

    quantity: str
    label: str
    value: float
    interval: tuple[float, float]
    mean: float
    std: float
    levels: list[float] = field(repr=False)
    quantiles: list[float] = field(repr=False)
    regions: list[Region]
    importance: dict[str, float]
    assumed: dict[str, str] = field(repr=False)
    cautions: list[str]
    spent: int = 0
    ending: str | None = None
    statistic: str = ""

    def _columns(self) -> dict[str, Any]:
        return {"quantity": [self.quantity], **with_ends("value", [self.value], [self.interval])}

    def _remarks(self) -> list[str]:
        return [f"{self.label}, with its 90% interval", *self.cautions]


def risk_of_fields(fields: dict[str, Any]) -> Risk:
    """The inverse of `dataclasses.asdict`."""
    return replace(Risk(**fields), regions=[Region(**region) for region in fields["regions"]])


def estimate(
    emulator: Emulator,
    quantity: Quantity,
    sampler: Sampler,
    get_joint: Callable[[], JointEmulator] | None = None,
) -> Risk:
    """With `get_joint`, `emulator` is that of a condition's margin. It rounds off the corners
    between joined conditions, so whole runs give the value, unless it is too rare for them."""
    rng = np.random.default_rng(0)
    sample = sampler.draw(adapt(emulator, quantity, sampler, rng).proposal, POINTS, rng)
    pooled = Pooled(laws_at(emulator, sample.x), sample.weights)
    chances, chance_of = rare_outcome(quantity, pooled)
    rare = chances * sample.weights
    value, low, high = from_laws(emulator, quantity, sample, pooled).with_interval(
        is_chance=quantity.is_chance
    )
    cautions = beyond_runs(emulator, sample.x, sample.weights, "the inputs' distribution")
    if quantity.numbers and not cautions:
        cautions = beyond_runs(emulator, sample.x, rare, "what decides the answer")
    regions, importance = regions_of(
        sampler.distribution,
        sample.normal,
        rare * bool(quantity.numbers),
        lambda x: chance_of(emulator.predict(x)),
        rng,
    )
    levels, quantiles = _whole_law(pooled, rare.sum(), rng)
    risk = Risk(
        str(quantity),
        quantity.label,
        value,
        (low, high),
        float(pooled.mean()[0]),
        float(pooled.std()[0]),
        levels.tolist(),
        quantiles.tolist(),
        regions,
        importance,
        sampler.distribution.assumptions,
        cautions,
        statistic=_statistic(quantity),
    )
    if get_joint and rare @ chances > RAREST_CHANCE * rare.sum():  # its chance where it arises
        least = float(RAREST_CHANCE * rare.sum() ** 2 / (rare @ chances))
        risk = _by_whole_runs(risk, from_whole_runs(get_joint(), quantity.condition, sample), least)
    return _allowing_for_the_unseen(risk, emulator, quantity) if quantity.is_chance else risk


def _by_whole_runs(risk: Risk, drawn: Estimates | None, least: float) -> Risk:
    """Drawn runs follow real ones, so they can lack a corner whose chance is under `least`."""
    if drawn is None:
        return risk
    value, low, high = drawn.with_interval(is_chance=True)
    if least < drawn.best < 1 - least:
        return replace(risk, value=value, interval=(low, high))
    if drawn.best < 0.5:
        what, value, interval = "it", least, (0.0, max(high, risk.interval[1], least))
    else:
        what, value = "the opposite outcome", 1 - least
        interval = min(low, risk.interval[0], value), 1.0
    caution = f"Drawn runs put {what} under {least:.2g}, the least that they can tell."
    return replace(risk, value=value, interval=interval, cautions=[*risk.cautions, caution])


def _statistic(quantity: Quantity) -> str:
    output = "0.5 + its margin" if quantity.is_joined else quantity.output
    return str(replace(quantity, output=output, condition=""))


def _allowing_for_the_unseen(risk: Risk, emulator: Emulator, quantity: Quantity) -> Risk:
    """If no run has shown the rare outcome, leave room for a cause that no run has met.

    After n runs without it, a chance of 3 / n is still plausible (the rule of three).
    """
    is_near_one = risk.value > 0.5
    low, high = quantity.window
    is_inside = (quantity.kind == "outside") == is_near_one

    def is_within(least: float, most: float) -> bool:
        """Whether the rare outcome is possible for outputs from `least` to `most`."""
        return (least <= high and most > low) if is_inside else (least <= low or most > high)

    def mirrored(*chances: float) -> list[float]:
        return [1 - chance for chance in chances[::-1]] if is_near_one else [*chances]

    if not is_within(*emulator.bounds):
        return replace(risk, value=float(is_near_one), interval=(float(is_near_one),) * 2)
    runs = emulator.info.get("runs", np.inf)
    least, value, most = mirrored(risk.interval[0], risk.value, risk.interval[1])
    extremes = emulator.info.get("extremes")
    caution = ""
    is_seen = bool(is_within(*extremes) if extremes else value * runs >= 3)
    if not is_seen or value <= LEAST_CHANCE:  # then any that were seen lie at other inputs
        most = max(most, min(3 / runs, 1))
        caution = (
            f"None of the {count(runs, 'run')} {'shows' if extremes else 'is known to show'} the "
            f"rare outcome{' at such inputs' * is_seen}, so the interval allows for a cause that "
            "they missed. A budget of new runs would look for it."
        )
    if value <= LEAST_CHANCE:
        least, value, most = 0.0, LEAST_CHANCE, max(most, LEAST_CHANCE)
        what = "the opposite outcome" if is_near_one else "it"
        floor = f"The emulator puts {what} under {LEAST_CHANCE:g}, the least that it can tell."
        caution = f"{floor} {caution}"
    least, value, most = mirrored(least, value, most)
    cautions = risk.cautions + [caution] * bool(caution)
    return replace(risk, value=value, interval=(least, most), cautions=cautions)


def _whole_law(pooled: Pooled, rarest: float, rng: Generator) -> tuple[Floats, Floats]:
    """Quantiles from the middle out to the rare side's level, and to 0.1% on the other."""
    chances = pooled.weights
    runs = pooled.each(lambda law: law.rvs(random_state=rng))[0]
    order = runs.argsort()
    # Thresholds that are spread as the quantiles are. The chances at them are then exact.
    rough = np.interp(ndtr(np.linspace(-6, 6, 49)), chances[order].cumsum(), runs[order])
    ends = [pooled.each(methodcaller("ppf", p))[0] for p in (1e-7, 1 - 1e-7)]
    outer = np.linspace([ends[0].min(), rough[-1]], [rough[0], ends[1].max()], 8).ravel()
    grid = np.unique(np.concatenate([rough, outer]))
    tails = _TAILS[min(rarest / 10, 1e-3) <= _TAILS]
    levels = np.concatenate([tails, _LEVELS, 1 - tails[::-1]])
    scores = ndtri(pooled.cdf(grid)[0].clip(1e-12, 1 - 1e-12))
    quantiles = np.interp(ndtri(levels), np.maximum.accumulate(scores), grid)
    return levels, np.ceil(quantiles - 1e-9) if pooled.laws[0].integer else quantiles
