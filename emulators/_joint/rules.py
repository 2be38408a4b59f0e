"""What every training run of a curve obeys, and so every drawn one must."""

from dataclasses import dataclass

import numpy as np

from emulators._core.types import Array, Bounds

_MOST_ATOMS = 3
_COMMON = 0.005  # the share of all values from which a recurring one is an atom


@dataclass(frozen=True, eq=False)
class Rules:
    """The rules of one curve.

    low, high: (K,) the limits at each step; equal where all runs agree.
    whole:     every value is a whole number.
    direction: 1 if no run ever falls, -1 if none ever rises, and else 0.
    atoms:     values that recur. A moved run stays on them wherever it was on them.
    final:     no run ever leaves the first of the atoms, as when an epidemic has died out.
    """

    low: Array
    high: Array
    whole: bool
    direction: int
    atoms: Array
    final: bool

    def marks(self, y: Array) -> Array:
        """For each value 0, or 1 + the index of its atom."""
        marks = np.zeros(y.shape, np.int8)
        for i, atom in enumerate(self.atoms):
            marks[y == atom] = i + 1
        return marks

    def imposed(self, y: Array, marks: Array | None) -> Array:
        """Runs (n, K), changed as little as will make them obey."""
        if marks is not None:
            y = np.where(marks > 0, self.atoms[marks - 1], y)
        if self.direction:
            rising = self.direction * y
            above = np.maximum.accumulate(rising, axis=1)
            below = np.minimum.accumulate(rising[:, ::-1], axis=1)[:, ::-1]
            y = self.direction * (above + below) / 2
        y = (np.rint(y) + 0.0 if self.whole else y).clip(self.low, self.high)
        if self.final:
            on = y == self.atoms[0]
            early = on & ~np.logical_and.accumulate(on[:, ::-1], axis=1)[:, ::-1]
            inward = 1 if self.atoms[0] < self.high.max() else -1
            y = y + early * inward * (1 if self.whole else np.spacing(abs(self.atoms[0]) + 1))
        return y


def observed(y: Array, point: Array, bounds: Bounds) -> Rules:
    """The rules of the runs `y` (M, K) at the points `point` (M,)."""
    present = ~np.isnan(y)
    values, counts = np.unique(y[present], return_counts=True)
    whole = bool((values == np.rint(values)).all() and abs(values).max() < 2**50)
    least, most = np.fmin.reduce(y), np.fmax.reduce(y)
    agreed = (least == most) & (present.sum(axis=0) >= min(len(y), 10))
    free = y[:, ~agreed]

    def recurs(value: float) -> bool:
        on = free == value
        return bool(on.sum() >= 8 and len(np.unique(point[on.any(axis=1)])) >= 3)

    def wall(end: float, inward: int) -> bool:
        """For counts, whether a tail that went on as it ends would have reached past the end."""
        on, beside = np.sum(free == end), np.sum(free == end + inward) * whole
        return recurs(end) and on**2 >= 8 * beside

    low = values[0] if wall(values[0], 1) else 0.0 if values[0] >= 0 else -np.inf
    high = values[-1] if wall(values[-1], -1) else 0.0 if values[-1] <= 0 else np.inf
    low, high = max(low, bounds[0]), min(high, bounds[1])
    if whole:
        low, high = np.ceil(low), np.floor(high)
    lows, highs = np.where(agreed, least, low), np.where(agreed, most, high)

    rises = np.diff(y)
    direction = int((rises > 0).any()) - int((rises < 0).any())
    if direction:  # the limits must not undo the order
        forward, back = slice(None, None, direction), slice(None, None, -direction)
        lows = np.maximum.accumulate(lows[forward])[forward]
        highs = np.minimum.accumulate(highs[back])[back]

    ends = [end for end in (low, high) if recurs(end)]
    final = [e for e in ends if not ((y[:, :-1] == e) & (abs(rises) > 0)).any()][:1]
    atoms = list(final)
    if not whole:  # rounding gives counts their atoms
        common = values[np.argsort(-counts, kind="stable")[:_MOST_ATOMS]]
        beside = np.median(counts)  # values printed to few digits all recur
        needed = max(_COMMON * present.sum(), 20 * beside)
        atoms += [v for v in common if v not in final and np.sum(free == v) >= needed and recurs(v)]
    return Rules(lows, highs, whole, direction, np.array(atoms, dtype=float), bool(final))
