"""A folder's runs as a pandas frame and as an xarray dataset."""

from typing import Any

import numpy as np
import pandas

from campaign._spec.names import RESERVED
from campaign._store.curves import coordinate_names
from campaign._store.results import DONE, FAILED, PENDING
from campaign._store.snapshot import Snapshot
from campaign._util.errors import CampaignError

_RUN = ("point", "replicate")


def to_dataframe(snapshot: Snapshot) -> Any:
    """The columns are those of a wide export."""
    point, replicate = ended = np.nonzero(snapshot.outcomes.codes != PENDING)
    codes = snapshot.outcomes.codes[ended]
    columns: dict[str, Any] = {"point": point, "replicate": replicate}
    columns |= {name: values[point] for name, values in snapshot.plan.columns.items()}
    for name in snapshot.outputs:
        values = snapshot.values(name)[ended]
        if values.ndim == 1:
            columns[name] = values
            continue
        places: Any = range(values.shape[1])
        if along := snapshot.curves.get(name):
            steps = snapshot.curve(name).coordinates.tolist()
            places = (f"{along}={repr(step).removesuffix('.0')}" for step in steps)
        columns |= {f"{name}[{place}]": v for place, v in zip(places, values.T, strict=True)}
    causes = {code: snapshot.outcomes.cause(code) for code in set(codes[codes >= FAILED].tolist())}
    columns["seed"] = snapshot.record("seed")[ended]
    columns["status"] = np.where(codes == DONE, "done", "failed")
    columns["duration"] = snapshot.record("duration")[ended]
    columns["failure_cause"] = [causes.get(code, "") for code in codes.tolist()]
    return pandas.DataFrame(columns)


def to_xarray(snapshot: Snapshot) -> Any:
    """Unlike `samples.zarr`, it has the runs that are still in the journal."""
    try:
        import xarray
    except ImportError:
        raise CampaignError("That needs xarray. Use `pip install xarray`.") from None
    arrays: dict[str, Any] = {n: (_RUN[:1], values) for n, values in snapshot.plan.columns.items()}
    curves = {n: (along, snapshot.curve(n).coordinates) for n, along in snapshot.curves.items()}
    curves = {name: curves[name] for name in snapshot.outputs if name in curves}
    axes = coordinate_names(curves, {*RESERVED, *snapshot.outputs, *snapshot.plan.columns})
    outputs = {name: snapshot.values(name) for name in snapshot.outputs}
    streams = [name for name, values in outputs.items() if values.ndim == 3 and name not in axes]
    longest = max((outputs[name].shape[2] for name in streams), default=0)
    for name, values in outputs.items():
        if name in streams:  # they share one dimension
            padding = ((0, 0), (0, 0), (0, longest - values.shape[2]))
            values = np.pad(values, padding, constant_values=np.nan)
        arrays[name] = (*_RUN, axes.get(name, "sample"))[: values.ndim], values
    arrays["status"] = _RUN, snapshot.outcomes.codes
    arrays |= {name: (_RUN, snapshot.record(name)) for name in ("seed", "duration")}
    return xarray.Dataset(arrays, {axis: curves[name][1] for name, axis in axes.items()})


def summary(snapshot: Snapshot) -> Any:
    """A row for each input and output, with the values that the runs have."""
    rows = [(name, "input", _span(values)) for name, values in snapshot.plan.columns.items()]
    for name in snapshot.outputs:
        role = f"curve along {snapshot.curves[name]}" if name in snapshot.curves else "output"
        is_plain = name in snapshot.stored_outputs and name not in snapshot.curves
        values = snapshot.entries(name).numbers if is_plain else snapshot.values(name)
        rows.append((name, role, _span(values[~np.isnan(values)])))
    return pandas.DataFrame(rows, columns=["name", "role", "values"])


def _span(values: Any) -> str:
    if values.dtype.kind == "U":
        return ", ".join(np.unique(values)[:8])
    return f"{values.min():.4g} to {values.max():.4g}" if len(values) else ""
