"""Emulators of a stochastic simulator's whole output distribution.

The fitting code is imported on first use, so loading and querying an emulator needs NumPy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from emulators._core.curve import Curve
from emulators._core.data import effective_size
from emulators._core.densities import Densities
from emulators._core.errors import (
    CautionWarning,
    ExtrapolationWarning,
    InputError,
    ResolutionWarning,
)
from emulators._core.expression import Expression
from emulators._core.inputs import Input
from emulators._core.law import Law
from emulators._emulator import Emulator
from emulators._joint.curve_law import CurveLaw
from emulators._joint.law import JointLaw
from emulators._joint_emulator import JointEmulator
from emulators._load import load
from emulators._methods import check_methods

if TYPE_CHECKING:
    from emulators._fit import fit
    from emulators._fit_joint import fit_joint
    from emulators._paper.decomposition import Decomposition, decompose
    from emulators._paper.density_estimation import densities
    from emulators._paper.relative_errors import errors
    from emulators._validation import Validation, validate

_HOMES = {
    "Decomposition": "_paper.decomposition",
    "Validation": "_validation",
    "decompose": "_paper.decomposition",
    "densities": "_paper.density_estimation",
    "errors": "_paper.relative_errors",
    "fit": "_fit",
    "fit_joint": "_fit_joint",
    "validate": "_validation",
}

__all__ = ["Densities", "Emulator", "Input", "Law", "check_methods", "effective_size", "load"]
__all__ += ["Curve", "CurveLaw", "Expression", "JointEmulator", "JointLaw", "fit_joint"]
__all__ += ["CautionWarning", "ExtrapolationWarning", "InputError", "ResolutionWarning"]
__all__ += ["Decomposition", "Validation", "decompose", "densities", "errors", "fit", "validate"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'emulators' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"emulators.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
