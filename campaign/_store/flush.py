"""Move journalled results into Zarr: values first, the status last."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Plan
from campaign._store.arrays import GAPS, RECORDS, Arrays, blocks
from campaign._store.outcomes import Outcomes
from campaign._store.results import DONE, FAILED, Results
from campaign._store.snapshot import padded
from campaign._util.errors import DamageError


def output_names(arrays: Arrays, plan: Plan) -> list[str]:
    return [name for name in arrays.names() if name not in RECORDS and name not in plan.columns]


def fit_to_plan(arrays: Arrays, plan: Plan) -> None:
    """Give every array the plan's size, and write the inputs."""
    arrays.create_group()
    for name, (dtype, fill) in RECORDS.items():
        arrays.require(name, plan.shape, dtype, fill)
    for name, values in plan.columns.items():
        arrays.write_input(name, values)
    _align(arrays, plan, [])
    arrays.publish()


def flush(arrays: Arrays, plan: Plan, outcomes: Outcomes, batches: list[Results]) -> None:
    good = [results.take(results.good) for results in batches if results.good.any()]
    changed = _align(arrays, plan, good)
    for name in output_names(arrays, plan):
        array = arrays.get(name)
        assert array is not None
        holders = [results for results in good if name in results.values]
        values = [padded(results.values[name], array.shape[2:]) for results in holders]
        lacking = len(holders) < len(good) or any(_has_gaps(part) for part in values)
        if lacking:
            mark_gaps(array)
        if holders:
            _scatter(array, holders, np.concatenate(values))
    for name in ("seed", "duration"):
        _scatter(arrays.get(name), batches, np.concatenate([getattr(r, name) for r in batches]))
    codes = np.concatenate([outcomes.codes[r.point, r.replicate] for r in batches])
    _scatter(arrays.get("failure_cause"), batches, np.maximum(codes, FAILED) - FAILED)
    _scatter(arrays.get("status"), batches, np.minimum(codes, FAILED))
    if changed:
        arrays.publish()


def mark_gaps(array: Any) -> None:
    """Note that this output may lack chunks that good runs lie in, until `close_gaps`."""
    if not array.attrs.get(GAPS):
        array.update_attributes({GAPS: True})


def close_gaps(arrays: Arrays, plan: Plan, outcomes: Outcomes) -> None:
    """Give each output a chunk, if only of NaN, at every good run. Then a missing one is damage."""
    stored: list[Any] = [arrays.get(name) for name in output_names(arrays, plan)]
    for array in (array for array in stored if array.attrs.get(GAPS)):
        for block in blocks(array, (*plan.shape, 1)[: array.ndim]):
            absent = not arrays.chunk_path(array, block).exists()
            if absent and (outcomes.codes[block[:2]] == DONE).any():
                array[block] = np.nan
        array.update_attributes({GAPS: False})


def _has_gaps(values: NDArray[np.float64]) -> bool:
    return bool(np.isnan(values if values.ndim == 1 else values[:, 0]).any())


def _align(arrays: Arrays, plan: Plan, batches: list[Results]) -> bool:
    """Make or grow the outputs' arrays, and say whether any changed. Streams share one length."""
    stored = {name: arrays.get(name) for name in output_names(arrays, plan)}
    before = {name: array.shape for name, array in stored.items() if array is not None}
    tails = [(name, shape[2:]) for name, shape in before.items()]
    tails += [(name, v.shape[1:]) for results in batches for name, v in results.values.items()]
    samples = max((tail for _, tail in tails), default=())
    streams = {name for name, tail in tails if tail}
    changed = False
    for name in dict(tails):
        shape = (*plan.shape, *(samples if name in streams else ()))
        if before.get(name) != shape:
            arrays.require(name, shape)
            changed = True
    return changed


def _scatter(array: Any, batches: list[Results], values: NDArray[Any]) -> None:
    """Write each run's value, one chunk at a time. Of two values for a run, the later stays."""
    point = np.concatenate([results.point for results in batches])
    replicate = np.concatenate([results.replicate for results in batches])
    height, width = array.chunks[:2]
    chunk = (point // height << 32) + replicate // width
    order = np.argsort(chunk, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1):
        top, left = point[rows[0]] // height * height, replicate[rows[0]] // width * width
        region = (slice(top, top + height), slice(left, left + width))
        try:
            block = np.array(array[region])
        except (ValueError, RuntimeError):
            raise DamageError(
                f"A chunk of `{array.path}` near point {top}, replicate {left} fails its checksum. "
                "Use `campaign resume` to set it aside and redo its runs."
            ) from None
        block[point[rows] - top, replicate[rows] - left] = values[rows]
        array[region] = block
