"""The classes that an emulator file or a cache entry may hold, and their upgrades.

A *part* is a frozen dataclass, stored as its name, its version and its fields.

- To store a new class, add a line to `PARTS`. The name is part of the format and never changes;
  the class may move or be renamed.
- To add, rename or reinterpret a field, append a function to the part's `UPGRADES`. It turns the
  fields of one version into those of the next, so a part's version is 1 + its number of upgrades.
- A saved emulator must always give the same laws. So a constant that prediction depends on is a
  field. To change a formula, add a field that selects it, and an upgrade that selects the old one.

Upgrades spell out the old values, and never import today's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

PARTS = {
    "auto.feature": "emulators._auto.model:Feature",
    "auto.mixture": "emulators._auto.model:Mixture",
    "auto.part": "emulators._auto.model:Part",
    "auto.spread": "emulators._auto.model:Spread",
    "auto.stack": "emulators._auto.model:Stack",
    "auto.warp": "emulators._auto.model:Warp",
    "basis": "emulators._paper.expansion:Basis",
    "coverage": "emulators._core.coverage:Coverage",
    "coverage.view": "emulators._core.coverage:View",
    "emulator": "emulators._emulator:Emulator",
    "expansion": "emulators._paper.expansion:Expansion",
    "regressed-expansion": "emulators._paper.expansion:RegressedExpansion",
    "densities": "emulators._core.densities:Densities",
    "fitted": "emulators._core.model:Fitted",
    "gp.kernel": "emulators._gp.kernel:Kernel",
    "gp.link": "emulators._gp.link:Link",
    "gp.process": "emulators._gp.model:Process",
    "gp.regression": "emulators._gp.model:Regression",
    "held-out": "emulators._core.held_out:HeldOutSample",
    "input": "emulators._core.inputs:Input",
    "joint": "emulators._joint_emulator:JointEmulator",
    "joint.curve": "emulators._joint.curve_model:CurveModel",
    "joint.mixture": "emulators._joint.mixture:NormalMixture",
    "joint.model": "emulators._joint.model:JointModel",
    "joint.neighbours": "emulators._joint.neighbours:Neighbours",
    "joint.regime": "emulators._joint.model:Regime",
    "joint.rules": "emulators._joint.rules:Rules",
    "joint.scale": "emulators._joint.curve_model:Scale",
    "joint.surface": "emulators._joint.surface:Surface",
    "joint.trend": "emulators._joint.curve_model:Trend",
    "kernel": "emulators._paper.kernel_model:Kernel",
    "kernel-regression": "emulators._paper.kernel_model:KernelRegression",
    "with-own-error": "emulators._paper.own_error:WithOwnError",
    "knots": "emulators._core.knots:Knots",
}

_TAIL_1 = np.concatenate([np.geomspace(1e-8, 1e-3, 13)[:-1], np.geomspace(1e-3, 0.06, 17)[:-1]])
_LEVELS_1 = np.concatenate([[0], _TAIL_1, np.linspace(0.06, 0.94, 61), 1 - _TAIL_1[::-1], [1]])

UPGRADES: dict[str, list[Callable[[dict[str, Any]], dict[str, Any]]]] = {
    "auto.part": [
        lambda fields: fields | {"levels": _LEVELS_1},
        lambda fields: fields | {"soft_limits": False},
    ],
    "auto.spread": [lambda fields: fields | {"tail_doubt": None}],
    "emulator": [lambda fields: fields | {"_coverage": None}],
    "gp.kernel": [lambda fields: fields | {"reach": 1.3, "constant": 4.0}],
    "gp.link": [lambda fields: fields | {"knee": 2.0}],
    "regressed-expansion": [lambda fields: fields | {"zero_share": 0.01}],
}
