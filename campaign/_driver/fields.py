"""Check that the values of the planned runs fit formats such as `{{ k:8.3f }}`."""

import re
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._driver.backlog import make_batch, parameters_at
from campaign._driver.simulator import Simulator
from campaign._driver.spec_checks import filled_texts, place_of
from campaign._plan import space
from campaign._plan.plan import Plan
from campaign._plan.seeds import run_seeds
from campaign._simulate.command import PLACEHOLDER
from campaign._spec.reading import Spec
from campaign._util.errors import CampaignError, CampaignWarning

_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d*)")
_NEXT_FIELD = re.compile(rf"{PLACEHOLDER.pattern}|[-+]?\d")


def check_fields(
    spec: Spec,
    simulator: Simulator,
    plan: Plan,
    runs: NDArray[np.bool_] | None = None,
    *,
    warn: bool = True,
) -> None:
    """Refuse a value that is undefined or would push the next field aside; warn of other misfits.

    `runs` marks the runs to check, by point and replicate. By default they are the design's.
    """
    if spec.sections.parameters:
        planned = plan.asked > 0 if runs is None else runs.any(axis=1)
        parameters_at(spec, space.take(plan.columns, np.flatnonzero(planned)))
    fields = [
        (place, match)
        for place, text in filled_texts(spec, simulator.spec)
        for match in PLACEHOLDER.finditer(text)
        if match[2]
    ]
    if not fields:
        return
    runs = np.arange(plan.width) < plan.asked[:, None] if runs is None else runs
    if not runs.any():
        return
    values = _values(spec, simulator, plan, runs)
    misfits = cache(lambda name, form: dict(_misfits(values.get(name, []), form)))
    warned, refusal = set(), ""
    for place, match in fields:
        for kind, fault in misfits(match[1], match[2]).items():
            message = f"{place_of(place, match)}: {match[1]} = {fault}"
            cure = _cure(match, kind)
            if kind == "wide" and _NEXT_FIELD.match(match.string, match.end()):
                refusal = refusal or f"{message}, so it would push the next field aside. {cure}"
            elif warn and (kind, match[0]) not in warned:
                warned.add((kind, match[0]))
                warnings.warn(f"{message}. {cure}", CampaignWarning, stacklevel=2)
    if refusal:
        raise CampaignError(refusal)


def _values(
    spec: Spec, simulator: Simulator, plan: Plan, runs: NDArray[np.bool_]
) -> dict[str, list[Any]]:
    """The values that each placeholder takes. Of a count or a seed, only the largest."""
    points, replicates = np.nonzero(runs)
    distinct = np.unique(points)
    batch = make_batch(spec, simulator, plan, distinct, 0 * distinct)
    design, section = spec.sections.design, spec.sections.simulator
    seeds = run_seeds(design.seed, points, replicates, section.max_seed)
    largest = {"point": points.max(), "replicate": replicates.max(), "seed": seeds.max()}
    return (
        {name: [int(value)] for name, value in largest.items()}
        | {"cores": [simulator.spec.cores]}
        | {name: list(dict.fromkeys(column.tolist())) for name, column in batch.inputs.items()}
        | simulator.draws
    )


def _misfits(values: list[Any], form: str) -> Iterator[tuple[str, str]]:
    """The kind and the description of the first value that is too wide, and that vanishes."""
    width = _width(form)
    texts = [(value, format(value, form)) for value in values]
    for value, text in texts:
        if width and len(text) > width:
            yield (
                "wide",
                f"{value} is written as {text.strip()}, which overflows its {width} columns",
            )
            break
    for value, text in texts:
        if isinstance(value, float) and value and not re.search("[1-9]", text):
            yield "zero", f"{value} is written as {text.strip()}, which is zero"
            break


def _width(form: str) -> int:
    match = _WIDTH.match(form)
    return int(match[1] or 0) if match else 0


def _cure(match: re.Match[str], kind: str) -> str:
    if kind == "zero":
        return f"Give {match[0]} more decimals, or the format E."
    if match[1] == "seed":
        return f"Widen {match[0]}, or set [simulator] max_seed = {'9' * _width(match[2])}."
    return f"Give {match[0]} more columns or fewer decimals, or narrow the range."
