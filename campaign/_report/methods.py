"""The section that compares the methods by the paper's errors."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import campaign.plots as plots
import emulators
from campaign._emulate.fitting import training_data
from campaign._report.blocks import Block, Gallery, Table, Text, number, picture
from campaign._report.content import Content
from campaign.plots._style import evenly_spaced

_FEW_RUNS = 5  # too few to show the shape of a law

_log = logging.getLogger("campaign")

_METHODS = ("auto", "kernel", "cpca", "mmp", "aqm")
_MAX_POINTS = 300  # so that comparing stays a matter of seconds
_PROBES = np.linspace(0.025, 0.975, 20)
_MIN_ATOM = 0.05
_COLUMNS = {
    "wasserstein": "Wasserstein",
    "l1": "L1",
    "l2": "L2",
    "hellinger": "Hellinger",
    "mean": "Mean",
    "variance": "Variance",
    "q0.01": "q 1%",
    "q0.25": "q 25%",
    "q0.75": "q 75%",
    "q0.99": "q 99%",
    "q0.999": "q 99.9%",
}


def methods(content: Content, output: str) -> Iterator[Block]:
    if not content.view.has_held_out(output):
        return
    with warnings.catch_warnings(action="ignore", category=emulators.ResolutionWarning):
        blocks = list((_all_methods if content.may_fit else _saved_method)(content, output))
    yield from blocks
    held = content.view.held_out(output)
    if (held.law.pmf(held.law.ppf(_PROBES)) > _MIN_ATOM).any():
        yield Text(
            f"Some exact values of {output} have a chance of their own, which density estimates "
            "smooth away. The paper's errors then penalise a method that keeps them: go by "
            "Wasserstein."
        )
    elif np.median([runs.size for runs in held.samples]) < _FEW_RUNS:
        yield Text("Most points have too few runs to show a density: go by Wasserstein.")


def _saved_method(content: Content, output: str) -> Iterator[Block]:
    view = content.view
    held = view.held_out(output)
    truth = emulators.densities(held.samples, bounds=view.emulator(output).bounds)
    errors = emulators.errors(truth, held.law) | {"wasserstein": held.errors}
    means = {name: float(values.mean()) for name, values in errors.items()}
    yield _error_table({view.emulator(output).info["method"]: means})
    yield Text("This page fitted nothing. `campaign report` adds the other methods.")


def _all_methods(content: Content, output: str) -> Iterator[Block]:
    _log.info("Comparing methods for `%s`.", output)
    view = content.view
    info = view.emulator(output).info
    data = training_data(content.study, view.snapshot, output)
    rows = evenly_spaced(np.arange(len(data.y)), _MAX_POINTS)
    x = {name: column[rows] for name, column in data.x.items()}
    known: Any = {
        "bounds": data.bounds,
        "valid": data.valid,
        "inputs": data.inputs,
        "cache": view.snapshot.layout.cache,
    }
    results = {}
    for method in dict.fromkeys([info["method"], *_METHODS]):
        in_use = method == info["method"]
        asked = {method: info["options"] if in_use else {}}
        try:
            result = emulators.validate(x, data.y[rows], asked, refit=False, **known)[method]
        except emulators.InputError as error:
            yield Text(f"{method} cannot be compared: {error}")
        else:
            results[method + " (in use)" * in_use] = result
    if len(rows) < len(data.y):
        yield Text(
            f"Each method is fitted on {len(rows)} of the {len(data.y):,} points here, so it errs "
            "more than it would on all. `campaign validate` uses them all."
        )
    if results:
        yield _error_table({label: result.errors for label, result in results.items()})
        alt = f"Each method's errors for {output}"
        drawn = picture(lambda ax: plots.methods(results, ax=ax), "full", alt, height=2.3)
        yield Gallery("full", [drawn])


def _error_table(errors: dict[str, dict[str, float]]) -> Table:
    table = np.array([[found[name] for name in _COLUMNS] for found in errors.values()])
    shown = np.vectorize(number)
    is_best = np.isfinite(table) & (shown(table) == shown(np.fmin.reduce(table)))
    is_best &= ~is_best.all(axis=0)
    rows = [[label, *map(number, row)] for label, row in zip(errors, table, strict=True)]
    strong = frozenset((row, column + 1) for row, column in np.argwhere(is_best).tolist())
    return Table(["Method", *_COLUMNS.values()], rows, numeric=1, strong=strong)
