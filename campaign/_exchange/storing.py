"""Write imported runs into a folder, so that a crash leaves all of them or none."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._exchange.placing import Placed
from campaign._store.arrays import RECORDS, Arrays
from campaign._store.flush import mark_gaps
from campaign._store.layout import Layout
from campaign._store.manifest import Manifest, write_manifest, write_plan
from campaign._store.outcomes import Outcomes, write_causes
from campaign._store.results import FAILED, PENDING, OutputKind, Results
from campaign._store.snapshot import padded
from campaign._store.tally import Tally
from campaign._store.writer import Writer
from campaign._util.durable import entries
from campaign._util.errors import CampaignError

_CHUNK_CELLS = 1 << 18
_THREADS = 8  # most of the time goes in waiting for the disk to sync


def store(writer: Writer, manifest: Manifest, placed: Placed, *, afresh: bool) -> None:
    layout = writer.layout
    if afresh and set(entries(layout.root)) <= {layout.lease}:
        _fill_empty(layout, manifest, placed)
    elif afresh:
        writer.create(manifest, placed.plan)
        writer.add([_results(placed)])
    elif len(placed.runs):
        _check_kinds(writer, _results(placed))
        writer.set_manifest(manifest)
        writer.set_plan(placed.plan)
        writer.add([_results(placed)])
    elif manifest.outputs != writer.manifest.outputs:  # no new run, but new bounds
        writer.set_manifest(manifest)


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


def _check_kinds(writer: Writer, results: Results) -> None:
    for name in results.values:
        if (writer.kinds.get(name), results.kind(name)) == (OutputKind.SCALAR, OutputKind.STREAM):
            raise CampaignError(f"{name} is a stream in the table, but not in the campaign.")


def _create(arrays: Arrays, name: str, shape: tuple[int, ...], kind: OutputKind | None) -> Any:
    """Create an array. A large table gets chunks of whole rows, unlike a driver's tall ones."""
    width = min(shape[1], _CHUNK_CELLS)
    by_row = kind is not OutputKind.STREAM and math.prod(shape) >= _CHUNK_CELLS
    return arrays.require(name, shape, kind, (_CHUNK_CELLS // width, width) if by_row else ())


def _fill_empty(layout: Layout, manifest: Manifest, placed: Placed) -> None:
    """Write whole arrays into an empty folder, which is several times faster than the journal.

    The manifest comes last, since without it the folder is not a campaign.
    """
    plan, runs = placed.plan, placed.runs
    arrays = Arrays(layout.samples, writable=True)
    arrays.create_group()
    with ThreadPoolExecutor(_THREADS) as pool:
        writes = [pool.submit(_write_output, arrays, placed, name) for name in runs.values]
        writes += [pool.submit(write_plan, layout, plan)]
        writes += [pool.submit(arrays.write_input, *column) for column in plan.columns.items()]
        outcomes = Outcomes(np.zeros(plan.shape, np.uint8), [])
        outcomes.codes = _laid_out(placed, outcomes.codes_of(_results(placed)), PENDING)
        writes += [pool.submit(_write_record, arrays, placed, outcomes, name) for name in RECORDS]
        tally = Tally.count(outcomes, plan.wanted)
    for write in writes:
        write.result()
    arrays.publish()
    write_causes(layout, outcomes.causes)
    if "duration" in runs.records:
        tally.add_durations(runs.records["duration"], runs.cause < 0)
    tally.final = True
    tally.write(layout)
    write_manifest(layout, manifest)


def _write_output(arrays: Arrays, placed: Placed, name: str) -> None:
    runs, values = placed.runs, placed.runs.values[name]
    kind = _results(placed).kind(name)
    if kind is OutputKind.STREAM:  # streams share one length
        values = padded(values, max(other.shape[1:] for other in runs.values.values()))
    array = _create(arrays, name, (*placed.plan.shape, *values.shape[1:]), kind)
    if (~kind.present(values) & (runs.cause < 0)).any():
        mark_gaps(array)
    array[:] = _laid_out(placed, values, math.nan)


def _write_record(arrays: Arrays, placed: Placed, outcomes: Outcomes, name: str) -> None:
    array = _create(arrays, name, placed.plan.shape, None)
    if name == "status":
        array[:] = outcomes.status
    elif name == "failure_cause" and outcomes.codes.max() > FAILED:
        array[:] = np.maximum(outcomes.codes, FAILED) - FAILED
    elif name in placed.runs.records:
        array[:] = _laid_out(placed, placed.runs.records[name], RECORDS[name][1])


def _laid_out(placed: Placed, values: NDArray[Any], fill: float) -> NDArray[Any]:
    """Arrange one value per run as a (point, replicate) array."""
    shape, tail = placed.plan.shape, values.shape[1:]
    whole = np.full((math.prod(shape), *tail), fill, values.dtype)
    whole[placed.point * shape[1] + placed.replicate] = values
    return whole.reshape(*shape, *tail)
