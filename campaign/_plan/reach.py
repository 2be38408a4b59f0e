"""Whether a distribution of the inputs reaches beyond the runs, where an emulator guesses."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from campaign._plan.space import Columns, Floats
from campaign._util.errors import CampaignWarning
from emulators import ExtrapolationWarning, Input

if TYPE_CHECKING:
    from campaign._spec.distribution import InputDistribution

Spans = Mapping[str, Sequence[float]]  # by input, the least and the most that the runs have

NOTABLE = 0.02  # the share of an answer that may lie beyond the runs unremarked
_MARGIN = 0.15  # of the runs' span: so near to them, a prediction is hardly a guess
_DRAWS = 4096


class BeyondRunsWarning(CampaignWarning, ExtrapolationWarning):
    """A distribution of the inputs reaches where no run was done."""


def beyond_spans(
    inputs: Mapping[str, Input], spans: Spans, x: Columns, weights: Floats, what: str
) -> list[str]:
    """A caution for each input in which a notable share of `weights` lies outside its span."""
    cautions = []
    for name, kind in inputs.items():
        if kind.choices:
            continue
        low, high = spans.get(name, (kind.low, kind.high))
        scale = np.log if kind.log and low > 0 else np.asarray
        (start, end), values = scale([low, high]), scale(x[name])
        margin = _MARGIN * (end - start)
        share = weights @ ((values < start - margin) | (values > end + margin))
        if share > NOTABLE * weights.sum():
            cautions.append(
                f"{share / weights.sum():.0%} of {what} lies beyond the runs in `{name}`, which "
                f"cover {low:.6g} to {high:.6g}. There the emulator guesses. Add runs there."
            )
    return cautions


def distribution_beyond(
    inputs: Mapping[str, Input], spans: Spans, distribution: "InputDistribution"
) -> list[str]:
    x = distribution.sample(_DRAWS)
    return beyond_spans(inputs, spans, x, np.ones(_DRAWS), "the inputs' distribution")
