"""Move journalled results into Zarr: values first, the status last."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._plan.plan import Plan
from campaign._store.arrays import GAPS, RECORDS, Arrays, blocks, kind_of
from campaign._store.outcomes import Outcomes
from campaign._store.results import DONE, FAILED, OutputKind, Results
from campaign._store.snapshot import padded


def output_names(arrays: Arrays, plan: Plan) -> list[str]:
    return [name for name in arrays.names() if name not in RECORDS and name not in plan.columns]


def output_arrays(arrays: Arrays, plan: Plan) -> dict[str, Any]:
    return {name: arrays.get(name) for name in output_names(arrays, plan)}


def fit_to_plan(arrays: Arrays, plan: Plan) -> None:
    """Give every array the plan's size, and write the inputs."""
    arrays.create_group()
    for name in RECORDS:
        arrays.require(name, plan.shape)
    for name, values in plan.columns.items():
        arrays.write_input(name, values)
    _resize_outputs(arrays, plan, [])
    arrays.publish()


def flush(arrays: Arrays, plan: Plan, outcomes: Outcomes, batches: list[Results]) -> None:
    good = [results.take(results.good) for results in batches if results.good.any()]
    changed = _resize_outputs(arrays, plan, good)
    for name, array in output_arrays(arrays, plan).items():
        with_output = [results for results in good if name in results.values]
        values = [padded(results.values[name], array.shape[2:]) for results in with_output]
        if len(with_output) < len(good) or not all(kind_of(array).present(v).all() for v in values):
            mark_gaps(array)
        if with_output:
            _scatter(arrays, name, with_output, np.concatenate(values))
    for name in ("seed", "duration"):
        _scatter(arrays, name, batches, np.concatenate([getattr(r, name) for r in batches]))
    codes = np.concatenate([outcomes.codes[r.point, r.replicate] for r in batches])
    _scatter(arrays, "failure_cause", batches, np.maximum(codes, FAILED) - FAILED)
    _scatter(arrays, "status", batches, np.minimum(codes, FAILED))
    if changed:
        arrays.publish()


def mark_gaps(array: Any) -> None:
    """Allow this output to lack chunks, even for successful runs, until `close_gaps`."""
    if not array.attrs.get(GAPS):
        array.update_attributes({GAPS: True})


def close_gaps(arrays: Arrays, plan: Plan, outcomes: Outcomes) -> None:
    """Write NaN chunks wherever good runs lack one, so that a missing chunk means damage."""
    for array in (array for array in output_arrays(arrays, plan).values() if array.attrs.get(GAPS)):
        for block in blocks(array, (*plan.shape, 1)[: array.ndim]):
            absent = not arrays.chunk_path(array, block).exists()
            if absent and (outcomes.codes[block[:2]] == DONE).any():
                array[block] = np.nan
        array.update_attributes({GAPS: False})


def _resize_outputs(arrays: Arrays, plan: Plan, batches: list[Results]) -> bool:
    """Make or grow the outputs' arrays, and say whether any changed. Streams share one length."""
    stored = output_arrays(arrays, plan)
    kinds = {name: results.kind(name) for results in batches for name in results.values}
    kinds |= {name: kind_of(array) for name, array in stored.items()}
    lengths = [array.shape[2:] for array in stored.values()]
    lengths += [values.shape[1:] for results in batches for values in results.values.values()]
    changed = False
    for name, kind in kinds.items():
        shape = (*plan.shape, *(max(lengths) if kind is OutputKind.STREAM else ()))
        if name not in stored or stored[name].shape != shape:
            arrays.require(name, shape, kind)
            changed = True
    return changed


def _scatter(arrays: Arrays, name: str, batches: list[Results], values: NDArray[Any]) -> None:
    """Write each run's value, one chunk at a time. Of two values for a run, the later stays."""
    array: Any = arrays.get(name)
    point = np.concatenate([results.point for results in batches])
    replicate = np.concatenate([results.replicate for results in batches])
    height, width = array.chunks[:2]
    chunk = (point // height << 32) + replicate // width
    order = np.argsort(chunk, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(chunk[order])) + 1):
        top, left = point[rows[0]] // height * height, replicate[rows[0]] // width * width
        region = (slice(top, top + height), slice(left, left + width))
        block = np.array(arrays.read_block(array, region))
        block[point[rows] - top, replicate[rows] - left] = values[rows]
        array[region] = block
