"""Warn if runs with different seeds gave the same values, bit for bit.

Equal values are usual where an output is a count, is rounded or is held at a limit. So they count
only if the output is otherwise continuous, as `repeats` sets out.
"""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from campaign._spec.reading import Spec
from campaign._store.entries import Entries
from campaign._store.ragged import Ragged
from campaign._store.results import DONE
from campaign._store.writer import Writer
from campaign._util.errors import CampaignWarning

Floats = NDArray[np.float64]

_MOST_POINTS, _MOST_VALUES = 200, 200_000  # of each output, so that the check costs little
_FINEST_LATTICE = 2000  # steps between neighbouring values; on a finer one, ties are rare
_CURE = (
    "Every random number must follow from the run's seed: a function should draw from its argument "
    "`rng`, not from a fixed seed or a module-level generator, and a command from {{ seed }}."
)


def warn_of_repeats(spec: Spec, writer: Writer) -> None:
    """Look at the first designed points. The writer must have been flushed."""
    samples = {name: _sample(writer, name) for name in writer.group.outputs()}
    fault = None
    if samples and all(map(_never_varies, samples.values())):
        fault = "the replicates at each point are identical, so the seed has no effect."
    elif not spec.sections.draws:  # runs that pick the same draw may well agree
        for name, points in samples.items():
            if repeats(np.nansum(runs, axis=1) for runs in points):
                fault = f"runs with different seeds gave identical values of `{name}`, bit for bit."
    if fault:
        message = f"{spec.origin}: {fault} Unless that is meant, fits will be wrong. {_CURE}"
        warnings.warn(message, CampaignWarning, stacklevel=3)


def _sample(writer: Writer, name: str) -> list[Floats]:
    """For some points, the values of their good runs in order, as (runs, values of one run)."""
    points = np.flatnonzero(writer.plan.designed)[:_MOST_POINTS]
    pieces, numbers = [], 0
    for piece in writer.group.open(name).read():
        done = writer.outcomes.codes[piece.point, piece.replicate] == DONE
        pieces.append(piece.take(done & piece.present & np.isin(piece.point, points)))
        numbers += len(pieces[-1].numbers)
        if numbers > _MOST_VALUES and len(pieces) > 1:
            break
    found = Entries.join(pieces).in_order().as_kind(is_stream=True)
    assert isinstance(found.values, Ragged)
    groups = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found.point)) + 1)
    runs = (found.values[rows] for rows in groups if len(rows) > 1)
    return [
        streams.padded(min(streams.longest, _MOST_VALUES // len(streams) + 1)) for streams in runs
    ]


def _never_varies(points: list[Floats]) -> bool:
    if not points or any(runs.tobytes() != runs[0].tobytes() * len(runs) for runs in points):
        return False
    is_whole = all(np.array_equal(runs[0], runs[0].round(), equal_nan=True) for runs in points)
    return not is_whole or sum(len(runs) - 1 for runs in points) >= 8  # a few counts may agree


def repeats(points: Iterable[Floats]) -> bool:
    """Whether the replicates at these points repeat in a way that chance does not explain.

    Values on a lattice are passed over, and so is one tie at each point, or any at its extremes.
    A function of a count, such as its logarithm, is on no lattice. Two signs rule that out: the
    repeats follow at one distance, as when a generator starts again; or other values nearly tie.
    """
    ties, distances, evenness = 0, Counter[int](), []
    for values in points:
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 3:
            continue
        gaps = np.diff(distinct)
        found = min(np.count_nonzero(counts[1:-1] > 1), np.count_nonzero(counts > 1) - 1)
        if found >= 0 and _on_a_lattice(distinct, counts):
            continue
        ties += max(int(found), 0)
        evenness += (np.minimum(gaps[1:], gaps[:-1]) / (gaps[1:] + gaps[:-1])).tolist()
        order = np.argsort(values, kind="stable")
        distances.update(np.diff(order)[np.diff(values[order]) == 0].tolist())
    if ties < max(2, 2 * len(evenness) / _FINEST_LATTICE):  # a finer lattice may explain so few
        return False
    in_step = distances.total() >= 4 and max(distances.values()) >= 0.8 * distances.total()
    # For a continuous law the evenness is uniform from 0 to 1/2, so 6% of it is this low.
    return in_step or bool(np.mean(np.array(evenness) < 0.03) > 0.025)


def _on_a_lattice(distinct: Floats, counts: NDArray[np.intp]) -> bool:
    """Whether the commonest inner value is a whole number of coarse steps from its neighbours.

    So it is for rounded numbers, for fractions, and for any multiple of a count.
    """
    index = 1 + int(counts[1:-1].argmax())
    below, value, above = distinct[index - 1 : index + 2].tolist()
    near, far = sorted((value - below, above - value))
    ratio = Fraction(near / far).limit_denominator(_FINEST_LATTICE)
    error = 8 * math.ulp(max(-below, above)) / far
    return abs(ratio - near / far) <= error or _is_simple(value)


def _is_simple(value: float) -> bool:
    return float(Fraction(value).limit_denominator(_FINEST_LATTICE)) == value
