"""Sections on the runs themselves: progress, the design and the densities."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import campaign.plots as plots
from campaign._exchange.kinds import describe
from campaign._report.blocks import Block, Gallery, Log, Table, Text, number, picture, size_for
from campaign._report.content import MAX_PANELS, Content
from campaign._store.failures import failed_runs
from campaign._store.results import FAILED
from campaign._util.words import count, format_duration
from campaign.plots._runs import MAX_LINES
from campaign.plots._style import BLUE, FAINT, RED, point_text

_MAX_CAUSES = 10
_LOG_CHARACTERS = 4000
_MAX_AXES = 24
_LEVELS = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 1)


def progress(content: Content) -> Iterator[Block]:
    view, totals = content.view, content.totals
    states = ", ".join(f"{number:,} {state}" for state, number in totals.items() if number)
    planned = count(sum(totals.values()), "run")
    all_done = not (totals["failed"] or totals["pending"])
    text = f"{planned} done." if all_done else f"Of {planned}: {states}."
    durations = view.snapshot.entries("duration").numbers
    if (known := durations[np.isfinite(durations)]).size:
        typical, total = (format_duration(float(f(known))) for f in (np.median, np.sum))
        text += f" A run typically took {typical}, and all of them {total}."
    names = _by_failures(content)[:MAX_PANELS]
    if len(names) < len(view.varying):
        text += f" These are the {len(names)} inputs along which failures gather most."
    yield Text(text)
    yield from _failures(content)
    size = size_for(len(names))
    draw = partial(plots.progress, view)
    height = {"full": 1.9, "half": 2.1, "third": 1.9, "small": 1.55}[size]
    pictures = [picture(partial(draw, n), size, f"Runs over {n}", height=height) for n in names]
    colours = {"done": BLUE, "failed": RED, "pending": FAINT}
    yield Gallery(size, pictures, [(colours[state], state) for state in totals if totals[state]])


def _by_failures(content: Content) -> list[str]:
    """Return the inputs in order or, if there are too many, by how much failures vary with them."""
    view = content.view
    if len(view.varying) <= MAX_PANELS:
        return view.varying

    def failure_trend(name: str) -> float:
        failed = view.counts["failed"][np.argsort(view.columns[name])]
        return float(abs(np.cumsum(failed - failed.mean())).max())

    return sorted(view.varying, key=failure_trend, reverse=True)


def _failures(content: Content) -> Iterator[Block]:
    if not content.totals["failed"]:
        return
    for hot_spot in content.study.status().hot_spots:
        yield Text(f"{hot_spot}.", caution=True)
    snapshot = content.view.snapshot
    outcomes = snapshot.outcomes
    codes, runs = np.unique(outcomes.codes[outcomes.codes >= FAILED], return_counts=True)
    order = np.argsort(-runs, kind="stable")
    rows = [[outcomes.cause(int(codes[k])), f"{runs[k]:,}"] for k in order[:_MAX_CAUSES]]
    if rest := runs[order[_MAX_CAUSES:]].sum():
        rows.append([count(len(order) - _MAX_CAUSES, "other cause"), f"{rest:,}"])
    yield Table(["Cause of failure", "Runs"], rows, numeric=1)
    shown = [cause for cause, _ in rows]
    for run in failed_runs(snapshot, per_cause=1):
        if run.cause in shown and run.log:
            inputs = point_text(snapshot.plan.point(run.point))
            title = f"Log of point {run.point}, replicate {run.replicate} ({inputs}): {run.cause}"
            yield Log(title, run.log[-_LOG_CHARACTERS:])


def design(content: Content) -> Iterator[Block]:
    view = content.view
    done = view.counts["done"][view.counts["done"] > 0]
    text = f"{count(len(view), 'point')} over {count(len(view.columns), 'input')}."
    if done.size:
        each = f"{done.min():,}" + f" to {done.max():,}" * int(done.max() > done.min())
        which = "Each has" if done.size == len(view) else f"{done.size:,} of them have"
        text += f" {which} {each} finished {'run' if each == '1' else 'runs'}."
    names = view.varying[:_MAX_AXES]
    if len(names) > 2:
        text += " Each line is one point, drawn through its value of each input."
        text += f" {MAX_LINES} of them are shown." * (len(view) > MAX_LINES)
    yield Text(text)
    output = next(iter(content.varying + content.outputs), None)
    draw = partial(plots.design, view, names, output=output)
    drawn = picture(draw, "full", "The design's points", min_width=0.8 + 0.5 * len(names))
    yield Gallery("full", [drawn])
    rows = [
        [name, *describe(view.input(name)), f"{len(np.unique(values)):,}"]
        for name, values in view.columns.items()
    ]
    yield Table(["Input", "Kind", "Range", "Distinct values"], rows, numeric=3)


def densities(content: Content) -> Iterator[Block]:
    view = content.view
    outputs = [output for output in content.outputs if view.runs(output)]
    if not outputs:
        return
    yield Text(
        "The runs at some of the points, from the lowest median to the highest. Each density is "
        "scaled to its own peak; a point with under five runs, or one value, shows ticks. "
        "Small counts are bars."
    )
    shown = content.varying or outputs
    size = size_for(2 if len(shown) == 4 else min(len(shown), 3))
    draw = partial(plots.densities, view)
    pictures = [picture(partial(draw, o), size, f"Densities of {o}", height=4) for o in shown]
    yield Gallery(size, pictures)
    rows = [[output, *_quantiles(view.entries(output).numbers)] for output in outputs]
    yield Table(["All runs", "Least", "1%", "25%", "Median", "75%", "99%", "Most"], rows, numeric=1)


def _quantiles(values: np.ndarray) -> list[str]:
    """Format an output's quantiles, with enough digits to tell them apart."""
    quantiles = np.nanquantile(values, _LEVELS)
    offset = abs(quantiles[3]) / (quantiles[-2] - quantiles[1] or np.inf)
    return [number(value, 4 + int(np.log10(np.clip(offset, 1, 1e11)))) for value in quantiles]
