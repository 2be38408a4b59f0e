"""The report's pictures, for scripts and notebooks.

Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.
"""

from campaign.plots._checks import calibration, held_out, methods, parity
from campaign.plots._effects import fan, sensitivity
from campaign.plots._laws import law
from campaign.plots._posterior import corner, predictions
from campaign.plots._risk import risk
from campaign.plots._runs import densities, design, progress
from campaign.plots._whole_runs import curve, pair

__all__ = [
    "calibration",
    "corner",
    "curve",
    "densities",
    "design",
    "fan",
    "held_out",
    "law",
    "methods",
    "pair",
    "parity",
    "predictions",
    "progress",
    "risk",
    "sensitivity",
]
