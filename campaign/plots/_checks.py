"""Plots that check an emulator against points that were left out of its fit."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from campaign._util.errors import CampaignError
from campaign.plots._laws import law
from campaign.plots._style import (
    AMBER,
    BLUE,
    GREY,
    INK,
    MUTED,
    get_axes,
    legend_above,
    set_label,
    set_names,
)
from campaign.plots._view import HeldOut, Source, view_of
from emulators import Validation

_NOMINAL = np.linspace(0, 1, 51)


def held_out(
    study: Source, output: str | None = None, *, rank: float = 1.0, ax: Axes | None = None
) -> Axes:
    """Plot one point's runs, and the distribution that was predicted without them.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    output : str, optional
        The output's name. It is needed if there are several.
    rank : float, default 1.0
        Which point, by its error: 0 is the best, 0.5 a typical one and 1 the worst.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.held_out("study.campaign", rank=0.5)
    """
    if not 0 <= rank <= 1:
        raise CampaignError(f"rank must lie between 0 (best) and 1 (worst), got {rank}.")
    held = view_of(study).held_out(output)
    index = held.at_rank(rank)
    ax = law(held.law[index], held.samples[index], ax=ax)
    set_label(ax, held.output)
    return ax


def parity(study: Source, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the median of each point's runs against the one that was predicted without them.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    output : str, optional
        The output's name. It is needed if there are several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.parity("study.campaign")
    """
    held, ax = view_of(study).held_out(output), get_axes(ax)
    predicted, seen = held.law.median(), np.array([np.median(runs) for runs in held.samples])
    low, high = min(predicted.min(), seen.min()), max(predicted.max(), seen.max())
    ax.plot([low, high], [low, high], color=GREY, lw=1, zorder=0)
    ax.scatter(predicted, seen, 20, BLUE, alpha=0.7, lw=0)
    ax.scatter(predicted[-1], seen[-1], 80, "none", edgecolor=AMBER, lw=1.5, label="worst law")
    set_label(ax, f"predicted median of {held.output}")
    ax.set_ylabel("median of the runs")
    ax.locator_params(nbins=5)
    legend_above(ax)
    return ax


def calibration(study: Source, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the share of runs that fall below each quantile predicted without them.

    The curve of a well calibrated emulator follows the diagonal.

    Parameters
    ----------
    study : Study, str or path
        The campaign, or its folder or file.
    output : str, optional
        The output's name. It is needed if there are several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = campaign.plots.calibration("study.campaign")
    """
    shares, ax = shares_below(view_of(study).held_out(output), _NOMINAL), get_axes(ax)
    mean = shares.mean(axis=0)
    half_width = 1.645 * shares.std(axis=0) / np.sqrt(max(len(shares) - 1, 1))
    ax.plot([0, 1], [0, 1], color=GREY, lw=1, label="ideal")
    ax.fill_between(_NOMINAL, mean - half_width, mean + half_width, color=BLUE, alpha=0.18, lw=0)
    ax.plot(_NOMINAL, mean, color=BLUE, lw=1.8, label="seen, with its 90% range")
    ax.set(xlabel="predicted quantile", ylabel="runs below it", xlim=(0, 1), ylim=(0, 1))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    legend_above(ax)
    return ax


def shares_below(held: HeldOut, levels: np.ndarray) -> np.ndarray:
    """Return the share of each point's runs below each quantile, as (points, levels).

    A run that falls on a point mass is shared out over the levels that the mass spans.
    """
    shares = []
    for index, runs in enumerate(held.samples):
        one, runs = held.law[index], runs[:: 1 + len(runs) // 2000]
        top, mass = one.cdf(runs)[:, None], one.pmf(runs)[:, None]
        part = (levels - top + mass) / np.maximum(mass, 1e-12)
        shares.append(np.where(levels >= 1, 1, part.clip(0, 1)).mean(axis=0))
    return np.array(shares)


def methods(
    results: Mapping[str, Validation], error: str = "wasserstein", *, ax: Axes | None = None
) -> Axes:
    """Plot each method's error at each held-out point, and its mean.

    Parameters
    ----------
    results : mapping of str to Validation
        The result of `emulators.validate`, by method.
    error : str, default "wasserstein"
        Which error to plot: a key of `Validation.by_point`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> x = np.linspace(0, 1, 12)
    >>> y = np.random.default_rng(0).normal(x[:, None], size=(12, 100))
    >>> ax = campaign.plots.methods(emulators.validate(x, y, ["kernel"], refit=False))
    """
    ax = get_axes(ax)
    for level, result in enumerate(results.values()):
        if error not in result.by_point:
            raise CampaignError(
                f"error must be one of {', '.join(result.by_point)}, got {error!r}."
            )
        values = result.by_point[error]
        jitter = np.random.default_rng(0).uniform(-0.22, 0.22, len(values))
        ax.scatter(values, level + jitter, 10, BLUE, alpha=0.4, lw=0, rasterized=len(values) > 100)
        label = "" if level else "mean"
        ax.vlines(result.errors[error], level - 0.35, level + 0.35, INK, lw=2, label=label)
    if error == "wasserstein":
        noise = min(result.noise for result in results.values())
        ax.axvline(noise, color=MUTED, ls=":", lw=1.2, label="sampling noise")
    everything = np.concatenate([result.by_point[error] for result in results.values()])
    if 0 < 50 * everything.min() < everything.max():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    set_names(ax, list(results), "y")
    ax.set(xlabel=f"{error} error at each held-out point", ylim=(len(results) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    legend_above(ax)
    return ax
