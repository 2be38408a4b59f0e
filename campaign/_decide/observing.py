"""A quantity as real runs show it, with no emulator."""

import numpy as np
from scipy import stats

from campaign._decide.quantities import Quantity
from campaign._plan.space import Floats
from emulators import effective_size

_TAILS = np.array([0.05, 0.95])


def observe(quantity: Quantity, runs: Floats) -> tuple[float, tuple[float, float]]:
    """The estimate from good runs (R,) or streams (R, S), and its 90% confidence interval.

    Probabilities have Clopper and Pearson's interval, and quantiles that of order statistics.
    An end is infinite where the runs are too few to bound it.
    """
    y, size = np.sort(runs[~np.isnan(runs)]), effective_size(runs)
    if quantity.is_chance:
        low, high = quantity.window
        value = float(np.mean(((y > low) & (y <= high)) != (quantity.kind == "outside")))
        hits = value * size
        ends = stats.beta.ppf(_TAILS, [hits, hits + 1], [size - hits + 1, size - hits])
        ends = np.where(np.isnan(ends), [0, 1], ends)
    elif quantity.kind == "q":
        value = float(np.quantile(y, quantity.numbers[0], method="inverted_cdf"))
        whole = round(size)
        ranks = stats.binom.ppf(_TAILS, whole, quantity.numbers[0]) + np.array([0, 1])
        places = np.ceil(ranks * len(y) / whole).clip(0, len(y) + 1).astype(int)
        ends = np.concatenate([[-np.inf], y, [np.inf]])[places]
    elif size < 2:
        value, ends = float(y.mean()) if quantity.kind == "mean" else np.nan, [-np.inf, np.inf]
    elif quantity.kind == "mean":
        value = float(y.mean())
        ends = value + stats.t.ppf(_TAILS, size - 1) * y.std(ddof=1) / np.sqrt(size)
    else:
        value = float(y.std(ddof=1))
        # A chi-square interval, with fewer degrees of freedom where the tails are heavy.
        kurtosis = np.mean(((y - y.mean()) / value) ** 4) if value else 3.0
        freedom = 2 * (size - 1) / max(kurtosis - 1, 2)
        ends = value * np.sqrt(freedom / stats.chi2.ppf(_TAILS[::-1], freedom))
    return value, (float(ends[0]), float(ends[1]))
