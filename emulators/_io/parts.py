"""The classes that an emulator file or a cache entry may hold: one line each.

A name is part of the file format and never changes. The class behind it may move, and may gain
fields that have defaults.
"""

PARTS = {
    "auto.feature": "emulators._auto.model:Feature",
    "auto.mixture": "emulators._auto.model:Mixture",
    "auto.part": "emulators._auto.model:Part",
    "auto.spread": "emulators._auto.model:Spread",
    "auto.stack": "emulators._auto.model:Stack",
    "auto.warp": "emulators._auto.model:Warp",
    "basis": "emulators._paper.expansion:Basis",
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
    "kernel": "emulators._paper.kernel_model:Kernel",
    "kernel-regression": "emulators._paper.kernel_model:KernelRegression",
    "with-own-error": "emulators._paper.own_error:WithOwnError",
    "knots": "emulators._core.knots:Knots",
}
