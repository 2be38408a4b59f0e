"""Read an emulator's file."""

import os
from typing import Any

from emulators._core.errors import InputError
from emulators._emulator import Emulator
from emulators._io.file import read
from emulators._joint_emulator import JointEmulator

_FORMAT_1_KEYS = ("inputs", "info", "model", "bounds", "held_out")  # the last is optional


# A union with JointEmulator would make every typed caller check which kind it got.
def load(path: str | os.PathLike[str]) -> Emulator | Any:
    """Read an emulator that its `save` wrote, in this release or an earlier one.

    It runs no code from the file, and needs NumPy alone.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Emulator or JointEmulator
        The emulator, which gives the same distributions as when it was saved.

    Raises
    ------
    InputError
        If the file is damaged, or is newer than this release. The message says which.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> emulator = emulators.fit({"load": x}, y, "kernel")
    >>> emulator.save("wear.npz")
    >>> list(emulators.load("wear.npz").inputs)
    ['load']
    """
    with open(path, "rb") as stream:
        try:
            content = read(stream)
        except InputError as error:
            raise InputError(f"Cannot load {path}: {error}") from error.__cause__
    if isinstance(content, dict) and content.keys() >= {*_FORMAT_1_KEYS[:-1]}:
        fields: list[Any] = [content.get(key) for key in _FORMAT_1_KEYS]
        content = Emulator(*fields)  # format 1 stored a bare dict
    if not isinstance(content, Emulator | JointEmulator):
        raise InputError(f"Cannot load {path}: it holds no emulator.")
    return content
