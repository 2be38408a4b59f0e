"""Write imported runs into a folder, so that a crash leaves all of them or none."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._durable import entries
from campaign._errors import CampaignError
from campaign._exchange.placing import Placed
from campaign._store.arrays import RECORDS, Arrays
from campaign._store.folding import mark_gaps
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest, write_manifest, write_plan
from campaign._store.outcomes import Outcomes, write_causes
from campaign._store.results import FAILED, Results
from campaign._store.snapshot import padded
from campaign._store.tally import Tally
from campaign._store.writer import Writer

_THREADS = 4  # most of the time goes in waiting for the disk to sync


def store(writer: Writer, manifest: Manifest, placed: Placed, *, afresh: bool) -> None:
    layout = writer.layout
    if afresh and set(entries(layout.root)) <= {layout.lease}:
        _fill_empty(layout, manifest, placed)
    elif afresh:
        writer.create(manifest, placed.plan)
        writer.add([_results(placed)])
    elif len(placed.runs):
        _check_shapes(writer.arrays, placed)
        writer.set_manifest(manifest)
        writer.set_plan(placed.plan)
        writer.add([_results(placed)])


def _results(placed: Placed) -> Results:
    runs = placed.runs
    return Results(
        point=placed.point,
        replicate=placed.replicate,
        seed=runs.records.get("seed", np.zeros(len(runs), np.int64)),
        duration=runs.records.get("duration", np.full(len(runs), np.nan)),
        cause=runs.cause.astype(np.int32),
        values=runs.values,
        causes=tuple(runs.causes),
    )


def _check_shapes(arrays: Arrays, placed: Placed) -> None:
    for name, values in placed.runs.values.items():
        if (array := arrays.get(name)) is not None and array.ndim <= values.ndim:
            raise CampaignError(f"{name} is a stream in the table, but not in the campaign.")


def _fill_empty(layout: Layout, manifest: Manifest, placed: Placed) -> None:
    """Whole arrays, several times faster than the journal. The manifest makes them a campaign."""
    plan, runs = placed.plan, placed.runs
    places = placed.point * plan.width + placed.replicate
    outcomes = Outcomes(np.zeros(plan.shape, np.uint8), [])
    codes = outcomes.codes_of(_results(placed))
    outcomes.codes.reshape(-1)[places] = codes
    records = {
        "status": np.minimum(codes, FAILED),
        "failure_cause": np.maximum(codes, FAILED) - FAILED,
    }
    samples = max(values.shape[1:] for values in runs.values.values())
    arrays = Arrays(layout.samples, writable=True)

    def write(name: str, values: NDArray[Any] | None, dtype: str, fill: float) -> None:
        shape = (*plan.shape, *(samples if values is not None and values.ndim > 1 else ()))
        array = arrays.require(name, shape, dtype, fill)
        if values is None or (name == "failure_cause" and not values.any()):
            return
        if name in runs.values and np.isnan(values.reshape(len(runs), -1)[runs.cause < 0, 0]).any():
            mark_gaps(array)
        whole = np.full((math.prod(plan.shape), *shape[2:]), fill, dtype)
        whole[places] = padded(values, shape[2:])
        array[:] = whole.reshape(shape)

    arrays.create_group()
    with ThreadPoolExecutor(_THREADS) as pool:
        jobs = [pool.submit(write, n, v, "float64", math.nan) for n, v in runs.values.items()]
        jobs += [
            pool.submit(write, n, (runs.records | records).get(n), *RECORDS[n]) for n in RECORDS
        ]
        jobs += [pool.submit(arrays.write_input, *column) for column in plan.columns.items()]
        jobs += [pool.submit(write_plan, layout, plan)]
        tally = Tally.count(outcomes, plan.wanted)
    for job in jobs:
        job.result()
    arrays.publish()
    write_causes(layout, outcomes.causes)
    if "duration" in runs.records:
        tally.add_durations(runs.records["duration"], runs.cause < 0)
    tally.final = True
    tally.write(layout)
    write_manifest(layout, manifest)
