"""Read the folder's npz files safely on any thread.

`np.load` parses each header with `ast`. In Python 3.11 that raises `SystemError` if another thread
uses `ast` meanwhile, and the service reads these files on many threads.
"""

import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '([<>|][biufUS]\d+)', 'fortran_order': (True|False), "
    rb"'shape': \(([\d, ]*)\), \} *\n",
    re.DOTALL,
)


def read_npz(path: Path | BinaryIO) -> dict[str, Any]:
    """Read the arrays of numbers or text that `np.savez` wrote. Raise ValueError for damage."""
    try:
        with zipfile.ZipFile(path) as file:
            return {name.removesuffix(".npy"): _array(file.read(name)) for name in file.namelist()}
    except (zipfile.BadZipFile, EOFError) as error:
        raise ValueError(str(error)) from None


def _array(content: bytes) -> NDArray[Any]:
    if not (header := _HEADER.match(content)):
        raise ValueError("an array has no valid header")
    shape = [int(size) for size in re.findall(rb"\d+", header[3])]
    values = np.frombuffer(content, header[1].decode(), offset=header.end())
    return values.reshape(shape, order="F" if header[2] == b"True" else "C").copy()
