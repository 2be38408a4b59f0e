"""Read an output from a dataset in an HDF5 or NetCDF file.

NetCDF-4 is HDF5, so h5py reads both. SciPy reads the classic NetCDF formats.
"""

import contextlib
import importlib
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from campaign._simulate.messages import Output
from campaign._util.errors import CampaignError
from campaign._util.words import suggest

_POSITION = r"\s*(?:-?\d+|(?:-?\d+)?:(?:-?\d+)?)\s*"
_INDEXED = re.compile(rf"(.+)\[({_POSITION}(?:,{_POSITION})*)\]")
_MAX_VALUES = 100_000_000
_CONVENTIONS = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# What NetCDF leaves where nothing was written, by NumPy's code for the type.
_UNWRITTEN = {"f4": 15 * 2.0**119, "f8": 15 * 2.0**119, "i2": -32767, "i4": -2147483647}


class DatasetError(Exception):
    """What is wrong with a dataset, and the detail that may differ between runs."""


@dataclass(frozen=True)
class _Dataset:
    array: Any  # which is read only when it is indexed
    attributes: Mapping[str, Any]
    is_netcdf: bool
    is_cut_short: bool = False


def require_h5py(place: str) -> None:
    try:
        importlib.import_module("h5py")
    except ImportError:
        raise CampaignError(
            f"{place}: `dataset` needs h5py where the runs are done. "
            "Install it with `pip install h5py`."
        ) from None


def read_dataset(output: Output, path: Path) -> Any:
    """The last value; or all of them for a stream, and with their coordinates for a curve."""
    assert output.dataset is not None
    match = _INDEXED.fullmatch(output.dataset)
    name = (match[1] if match else output.dataset).strip("/")
    index = tuple(map(_position, match[2].split(","))) if match else ()
    try:
        with _opened(path) as file:
            values = _numbers(file, name, index)
            if not output.along:
                return values if output.stream else values[-1]
            along = _nearest(file, name, str(output.along))
            if file.is_bare_dimension(along):
                return values
            steps = _numbers(file, along, ())
            parts = [each for each in index if isinstance(each, slice)]
            return steps[parts[0]] if parts and len(steps) != len(values) else steps, values
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        fault = f"{output.file} is damaged, or is not HDF5 or NetCDF"
        raise DatasetError(fault, f"{type(error).__name__}: {error}") from None


def _position(text: str) -> int | slice:
    ends = [int(end) if end.strip() else None for end in text.split(":")]
    return slice(*ends) if ":" in text else int(text)


class _Hdf5:
    def __init__(self, file: Any) -> None:
        self._file = file

    def names(self) -> list[str]:
        found: list[str] = []
        self._file.visit(found.append)
        return [name for name in found if self.get(name)]

    def get(self, name: str) -> _Dataset | None:
        found = self._file.get(name)
        if not hasattr(found, "dtype"):
            return None
        attributes = {key: found.attrs[key] for key in _CONVENTIONS if key in found.attrs}
        if "_NCProperties" not in self._file.attrs:
            return _Dataset(found, attributes, is_netcdf=False)
        # Along an unlimited dimension, NetCDF-4 stores only as much as was written.
        axes = zip(found.dims, found.shape, strict=True)
        is_cut_short = any(len(scales) and len(scales[0]) > size for scales, size in axes)
        return _Dataset(found, attributes, is_netcdf=True, is_cut_short=is_cut_short)

    def is_bare_dimension(self, name: str) -> bool:
        """NetCDF-4 stores a dimension that has no variable as a dataset of no meaning."""
        label = self._file[name].attrs.get("NAME", "") if name in self._file else ""
        return "not a netCDF variable" in str(label)


class _Classic:
    def __init__(self, file: Any) -> None:
        self._file = file

    def names(self) -> list[str]:
        return list(self._file.variables)

    def get(self, name: str) -> _Dataset | None:
        found = self._file.variables.get(name)
        return None if found is None else _Dataset(found.data, vars(found), is_netcdf=True)

    def is_bare_dimension(self, name: str) -> bool:
        return name in self._file.dimensions and name not in self._file.variables


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[_Hdf5 | _Classic]:
    with path.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"CDF\x05":
        cure = "Have the run convert it, with `nccopy -k nc4`."
        raise DatasetError(f"{path.name} is in NetCDF's CDF-5 format, which is not read", cure)
    if signature.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as file:
            yield _Classic(file)
    else:
        h5py = importlib.import_module("h5py")
        with h5py.File(path, "r", locking=False) as file:  # many shared disks have no locks
            yield _Hdf5(file)


def _nearest(file: _Hdf5 | _Classic, name: str, along: str) -> str:
    """The coordinate's path: in the dataset's own group, or else in a group above it."""
    while name := posixpath.dirname(name):
        if file.get(beside := posixpath.join(name, along)):
            return beside
    return along


def _numbers(file: _Hdf5 | _Classic, name: str, index: tuple[int | slice, ...]) -> NDArray[Any]:
    """A line of values, unpacked as the CF conventions say, with NaN for the missing ones."""
    dataset = file.get(name)
    if dataset is None or file.is_bare_dimension(name):
        known = file.names()
        raise DatasetError(f"there is no dataset `{name}`", suggest(name, known) if known else "")
    array, attributes = dataset.array, dataset.attributes
    if array.dtype.kind not in "biuf" or array.shape is None:
        raise DatasetError(f"`{name}` does not hold real numbers", f"Its type is {array.dtype}.")
    shape = f"Its shape is {array.shape}."
    if dataset.is_cut_short:
        raise DatasetError(f"the last values of `{name}` were never written", shape)
    try:
        chosen = np.broadcast_to(0, array.shape)[index]  # the shape, before anything is read
    except IndexError:
        raise DatasetError(f"the index lies outside `{name}`", shape) from None
    if not 0 < chosen.size <= _MAX_VALUES:
        raise DatasetError(f"`{name}` is empty, or past the limit of {_MAX_VALUES:,} values", shape)
    if chosen.squeeze().ndim > 1:
        example = f"{name}[:{', 0' * (len(array.shape) - 1)}]"
        raise DatasetError(f"`{name}` has several axes. Pick one, as in `{example}`", shape)
    stored = np.reshape(array[index], -1)
    missing = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if dataset.is_netcdf and "_FillValue" not in attributes:
        missing.append(_UNWRITTEN.get(stored.dtype.str[1:], np.nan))
    values = stored.astype(float)
    for marks in missing:
        values[np.isin(stored, marks)] = np.nan
    return np.asarray(values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0))
