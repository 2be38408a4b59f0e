"""Rules for the bandwidth of a kernel density estimate. Samples are sorted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from emulators._core.errors import InputError, as_numbers, check_choice
from emulators._core.types import Array


def deviation(sample: Array) -> float:
    return float(sample.std(ddof=1)) if sample[-1] > sample[0] else 0.0


def spread(sample: Array) -> float:
    """min(σ, IQR / 1.349), which outliers cannot inflate; σ where ties close the quartiles."""
    last = sample.size - 1
    low, high = np.interp([0.25 * last, 0.75 * last], np.arange(sample.size), sample)
    return min(deviation(sample), float(high - low) / 1.349 or np.inf)


def silverman(sample: Array, n: float) -> float:
    """0.9 min(σ, IQR / 1.349) n^(-1/5)."""
    return float(0.9 * spread(sample) * n**-0.2)


def scott(sample: Array, n: float) -> float:
    """σ n^(-1/5), the default of `scipy.stats.gaussian_kde`."""
    return float(deviation(sample) * n**-0.2)


def sheather_jones(sample: Array, n: float) -> float:
    """The two-stage plug-in rule, which keeps separate modes apart.

    h = (2 √π ψ₄ n)^(-1/5), where |ψᵣ| = ∫ ωʳ |φ(ω)|² dω / 2π is estimated from the sample's
    characteristic function φ, damped by a pilot bandwidth that ψᵣ₊₂ gives; ψ₈ is a normal law's.
    """
    scale = spread(sample)
    if not scale:
        return 0.0
    reach, bins = 40.0, 4096
    counts, _ = np.histogram((sample - sample[sample.size // 2]) / scale, bins, (-reach, reach))
    power = abs(np.fft.rfft(counts / sample.size)) ** 2
    omega = np.pi / reach * np.arange(power.size)
    psi = 105 / (32 * np.sqrt(np.pi))
    for r, kernel_at_zero in ((6, 15), (4, 3)):
        pilot = (2 * kernel_at_zero / (np.sqrt(2 * np.pi) * psi * n)) ** (1 / (r + 3))
        psi = (omega**r * np.exp(-((pilot * omega) ** 2) / 2)) @ power / reach
    return float(scale * (2 * np.sqrt(np.pi) * psi * n) ** -0.2)


RULES: dict[str, Callable[[Array, float], float]] = {
    "silverman": silverman,
    "scott": scott,
    "sheather-jones": sheather_jones,
}


def bandwidths(samples: Sequence[Array], effective: Array, rule: Any) -> Array:
    """One bandwidth per sample, from a rule's name, a number, or a number each."""
    if not isinstance(rule, str):
        given = as_numbers("The bandwidth", rule)
        if given.shape not in ((), (len(samples),)) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(
                f"The bandwidth must be {', '.join(RULES)}, a positive number, or one for each of "
                f"the {len(samples)} points; got {rule!r}."
            )
        return np.broadcast_to(given, len(samples)).copy()
    check_choice("The bandwidth rule", rule, RULES)
    found = np.array([RULES[rule](s, n) for s, n in zip(samples, effective, strict=True)])
    # A single run gives no width, so its bandwidth comes from the other points.
    lone = np.array([s.size == 1 for s in samples])
    if lone.all():
        found[:] = RULES[rule](np.sort(np.concatenate(samples)), len(samples))
    elif lone.any():
        found[lone] = np.median(found[~lone])
    return found
