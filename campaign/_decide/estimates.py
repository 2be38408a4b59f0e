"""A quantity over a sample of the inputs, with the errors of the emulator and of the sample."""

import logging
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import ndtr, ndtri

from campaign._decide.importance import Sample
from campaign._decide.pooled import Pooled, plausible_pooled
from campaign._decide.quantities import Quantity
from campaign._plan import space
from campaign._plan.space import Floats
from emulators import Curve, Emulator, Expression, JointEmulator, JointLaw

POINTS = 32_768  # in the sample
LEAST_CHANCE = 1e-9  # the emulators' tails and the sample end about here
_BLOCKS, _PLAUSIBLE_LAWS = 16, 64
_WHOLE_RUNS, _POINTS_WITH_RUNS = 2**19, 4096
_NORMAL_90 = ndtri(0.95)

_log = logging.getLogger("campaign")


@dataclass(frozen=True)
class Estimates:
    """The quantity on the whole sample, on each block of it, and by each plausible law.

    Plausible laws see the first block only. Beside the best law there, the sampling error nearly
    cancels. The blocks' own scatter gives that error.
    """

    best: float
    blocks: list[float]
    plausible: list[float]

    def with_interval(self, *, is_chance: bool) -> tuple[float, float, float]:
        """Chances are compared as normal scores, on which their errors are about even."""
        least, farthest = LEAST_CHANCE / 10, -ndtri(LEAST_CHANCE)
        best, blocks, plausible = (
            ndtri(np.clip(values, least, 1 - least)) if is_chance else np.asarray(values)
            for values in (self.best, self.blocks, self.plausible)
        )
        origin = 0 if is_chance and abs(blocks[0]) > farthest else best - blocks[0]
        low, middle, high = origin + np.quantile(plausible, [0.05, 0.5, 0.95], method="hazen")
        sampling = _NORMAL_90 * np.std(blocks, ddof=1) / np.sqrt(len(blocks))
        if is_chance and abs(best) > farthest:
            best = middle
        # The plausible laws' roughness shifts them all one way, so also surround the best.
        half = (high - low) / 2
        ends = (
            best - np.hypot(max(best - low, half), sampling),
            best + np.hypot(max(high - best, half), sampling),
        )
        found = np.array([best, *ends])
        return tuple((ndtr(found) if is_chance else found).tolist())


def from_laws(emulator: Emulator, quantity: Quantity, sample: Sample, pooled: Pooled) -> Estimates:
    """`pooled` holds the emulator's laws at the sample's points, one for each block."""

    def value(law: Pooled) -> float:
        return float(quantity.of(law.as_law())[0])

    rows = np.split(np.arange(POINTS), _BLOCKS)
    weights = [sample.weights[block] / sample.weights[block].sum() for block in rows]
    plausible = plausible_pooled(emulator, space.take(sample.x, rows[0]), weights[0])
    return Estimates(
        value(pooled),
        [value(Pooled([law], w)) for law, w in zip(pooled.laws, weights, strict=True)],
        [value(law) for law in islice(plausible, _PLAUSIBLE_LAWS)],
    )


def from_whole_runs(joint: JointEmulator, text: str, sample: Sample) -> Estimates | None:
    """The chance of a condition, from runs that are drawn at the first points of the sample.

    None if the condition is undefined in all the runs of a block.
    """
    _log.info("Drawing whole runs for `%s`.", text)
    condition, steps = Expression(text, [*joint.outputs, *joint.inputs]), joint.coordinates
    is_one_point = not sample.normal.size
    rows = np.flatnonzero(sample.weights)[: _BLOCKS if is_one_point else _POINTS_WITH_RUNS]
    blocks = np.array_split(rows, min(_BLOCKS, len(rows)))

    def weigh(law: JointLaw, block: int) -> Floats:
        """The weight of the runs that meet the condition, and of those in which it is defined."""
        runs = law.rvs(_WHOLE_RUNS // len(rows), random_state=block, names=condition.names)
        runs |= {name: Curve(steps[name], runs[name]) for name in runs.keys() & steps}
        met = condition.evaluate(runs)
        counts = np.stack([np.sum(met == 1, axis=1), np.sum(~np.isnan(met), axis=1)])
        return np.asarray(counts @ sample.weights[blocks[block]])

    points = [space.take(sample.x, block) for block in blocks]
    each = [weigh(joint.predict(x), block) for block, x in enumerate(points)]
    laws = islice(joint.plausible_laws(points[0]), _PLAUSIBLE_LAWS)
    met, defined = np.transpose([np.sum(each, axis=0), *each, *(weigh(law, 0) for law in laws)])
    if not defined.all():
        return None
    best, *chances = (met / defined).tolist()
    return Estimates(best, chances[: len(blocks)], chances[len(blocks) :])
