"""Draw docs/images/laws.png: python scripts/benchmarks/laws_picture.py."""

from pathlib import Path

import numpy as np
from cases import CASES, make
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import emulators

TITLES = {
    "toy1": "The shape changes",
    "toy2": "Two modes part",
    "switch": "Two modes trade mass",
    "npv": "An atom and a long tail",
}
COLOURS = ("#0072b2", "#d55e00")
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "laws.png"


def panel(axes: Axes, name: str) -> None:
    """Two test points, picked by their true spread and not by how well they are predicted."""
    data, case = make(name), CASES[name]
    emulator = emulators.fit(data["x_train"], data["y_train"])
    points = np.argsort(data["y_test"].std(axis=1))[[12, 87]]
    edges = np.linspace(*np.quantile(data["y_test"][points], [0, 1]), 61)
    edges = np.r_[2 * edges[0] - edges[1], edges] - np.diff(edges)[0] / 2
    for point, colour in zip(points, COLOURS, strict=True):
        runs = data["y_test"][point]
        share = np.diff(emulator.predict(data["x_test"][[point]]).cdf(edges)[0])
        axes.stairs(
            np.histogram(runs, edges)[0] / len(runs), edges, fill=True, color=colour, alpha=0.3
        )
        axes.plot((edges[1:] + edges[:-1]) / 2, share, color=colour)
    size = f"{case.points} points × {case.replicates} runs, {len(case.lower)} input"
    axes.set_title(f"{TITLES[name]}\n{size}{'s' * (len(case.lower) > 1)}", fontsize=10)
    if name == "npv":
        axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    axes.set(yticks=[], xlabel=f"output of {name}", ylim=(0, None))
    axes.spines[["left", "top", "right"]].set_visible(False)


if __name__ == "__main__":
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(TITLES)), TITLES, strict=True):
        panel(axes, name)
    figure.supxlabel(
        "Lines: predicted at two inputs that were never run. Shaded: 10,000 true runs at each. "
        "The last panel's heights are square roots.",
        fontsize=10,
    )
    figure.savefig(PICTURE, dpi=110)
