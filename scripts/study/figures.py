"""The paper's figures, from a study's result."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from study.experiments import DECOMPOSITIONS

NINE = ("l1", "l2", "hellinger", "mean", "variance", "q0.01", "q0.25", "q0.75", "q0.99")
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#222222")


def draw(study, result, title, path):
    for suffix, plot in PLOTS.get(study, {}).items():
        figure = Figure(layout="constrained")
        figure.suptitle(f"{title}: {plot(figure, result)}")
        labelled = next(ax for ax in figure.axes if ax.get_legend_handles_labels()[0])
        figure.legend(*labelled.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figure.savefig(path.with_name(f"{path.stem}{suffix}.png"), dpi=80)


def nine_panels(figure, across):
    figure.set_size_inches(10, 7.5)
    axes = figure.subplots(3, 3, sharex=True)
    for ax, name in zip(axes.flat, NINE, strict=True):
        ax.set(title=name, yscale="log")
    for ax in axes[-1]:
        ax.set_xlabel(across)
    return zip(axes.flat, NINE, strict=True)


def boxes(figure, result):
    runs = result["runs"]
    sizes = sorted({run["size"] for run in runs})
    estimators = list(dict.fromkeys(run["estimator"] for run in runs))
    width = 0.8 / len(estimators)
    for ax, name in nine_panels(figure, "design points"):
        for k, (estimator, colour) in enumerate(zip(estimators, COLOURS, strict=False)):
            own = [run for run in runs if run["estimator"] == estimator]
            ax.boxplot(
                [[run["errors"][name] for run in own if run["size"] == n] for n in sizes],
                positions=np.arange(len(sizes)) - 0.4 + (k + 0.5) * width,
                widths=0.8 * width,
                patch_artist=True,
                boxprops={"facecolor": colour, "edgecolor": colour},
                medianprops={"color": "white"},
                flierprops={"markersize": 2},
                label=estimator,
                manage_ticks=False,
            )
        ax.set_xticks(range(len(sizes)), sizes)
        ax.set(yscale="linear", ylim=(0, None))
    return "relative errors (%) of kernel regression, over the repeats"


def estimates(figure, result):
    figure.set_size_inches(11, 3.2)
    data, *axes = figure.subplots(1, 4)
    grid, true = result["grid"], np.array(result["true"])
    data.plot(grid, true.T, color="grey", linewidth=0.3)
    data.set(title=f"{len(true)} outputs", xlabel="y", ylabel="density")
    for k, ax in enumerate(axes):
        ax.plot(grid, true[k], "k--", label="true")
        for (name, curves), colour in zip(result["estimates"].items(), COLOURS, strict=False):
            mean, sd = np.array(curves)[:, k]
            ax.plot(grid, mean, color=colour, label=name)
            ax.fill_between(grid, (mean - sd).clip(0), mean + sd, color=colour, alpha=0.2)
        ax.set(title=f"test point {k + 1}", xlabel="y")
    return "isotropic estimates, mean ± deviation over the repeats"


def by_rank(figure, runs):
    sizes = sorted({run["size"] for run in runs}, reverse=True)
    for ax, name in nine_panels(figure, "rank"):
        for method, colour in zip(DECOMPOSITIONS, COLOURS, strict=True):
            for size, style in zip(sizes, ("-", ":"), strict=False):
                own = [run for run in runs if (run["method"], run["size"]) == (method, size)]
                points = np.transpose([(run["rank"], run["errors"][name]) for run in own])
                ax.plot(*points, style, color=colour, label=f"{method}, N = {size}")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return "relative errors (%) of the decompositions"


def against_random(figure, result):
    figure.set_size_inches(9, 3.6)
    for ax, kind in zip(figure.subplots(1, 2), ("mean", "worst"), strict=True):
        others = np.transpose([basis[kind] for basis in result["random"]])
        ax.plot(result["ranks"], others, color="grey", linewidth=0.6)[0].set_label("random bases")
        ax.plot(result["ranks"], result["mmp"][kind], color=COLOURS[1], linewidth=2, label="MMP")
        ax.set(title=f"{kind} over the densities", xlabel="rank", yscale="log")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return "relative L2 error (%)"


PLOTS = {
    "nested": {"": boxes, "-densities": estimates},
    "decompositions": {"": by_rank},
    "random": {"": against_random},
}
