"""How well methods predict laws that they were not fitted on."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from emulators import _folds
from emulators._core import verdict as _verdict
from emulators._core.data import Training, gather
from emulators._core.errors import InputError, ResolutionWarning, check_count
from emulators._core.inputs import Input
from emulators._core.knots import Knots
from emulators._core.law import Law, law_of
from emulators._core.types import Array
from emulators._io.work import Work, one_thread
from emulators._methods import Methods, check_methods
from emulators._paper.density_estimation import densities_of
from emulators._paper.relative_errors import check_threshold, errors, scalar_errors

_DISTINCT = 0.9  # a point whose share of different values is no higher has atoms


@dataclass(frozen=True, eq=False)
class Validation:
    """One method's errors at P points that it did not see.

    scheme:   how the points were held out, in words.
    errors:   the mean over the points of each of `emulators.errors`.
    noise:    the `wasserstein` error that sampling noise alone would give.
    by_point: the same errors, each (P,).
    law:      the P held-out predictions.
    rows:     (P,) the first row of x, or of the test's x, at each point; in rising order.
    """

    method: str
    options: dict[str, Any]
    scheme: str
    errors: dict[str, float]
    noise: float
    by_point: dict[str, Array]
    law: Law
    rows: Array

    def __repr__(self) -> str:
        return (
            f"<Validation: {self.method} at {len(self.rows)} points ({self.scheme}); Wasserstein "
            f"error {self.errors['wasserstein']:.3g}, noise {self.noise:.3g}>"
        )


def validate(
    x: Any,
    y: Any,
    methods: Methods = "auto",
    *,
    folds: int | None = None,
    test: tuple[Any, Any] | None = None,
    refit: bool | None = None,
    threshold: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    inputs: Mapping[str, Input] | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Validation]:
    """Each method's errors, by leave-one-out, by `folds` folds, or on a `test` (x, y).

    methods:   a name, several, or {label: {"method": name, option: value}}.
    refit:     whether leave-one-out fits again without each point, or takes the method's closed
               form, which keeps what was tuned on all points. By default `kernel` is refitted,
               as in the paper, and the others are not.
    threshold: adds the error of P(Y < threshold).
    options:   each goes to the methods that have it. The other arguments are those of `fit`.
    """
    plans = check_methods(options.pop("method", methods), options)
    check_threshold(threshold)
    data, points = gather(x, y, bounds, inputs)
    _check_scheme(len(data), folds, test, refit)
    target = data
    if test is not None:
        target, points = gather(test[0], test[1], bounds, data.inputs)
    rows = np.sort(np.unique(points, return_index=True)[1])
    rows = rows[points[rows] >= 0]
    work, results = Work.of(executor, cache), {}
    with one_thread():
        smoothing = options.get("smoothing", "silverman")
        truth, notes = densities_of(target, work, options.get("grid"), smoothing)
        for label, (method, own) in plans.items():
            plan = _folds.FoldPlan(method, own)
            if test is None:
                held = _folds.by_folds(plan, data, folds, refit, work)
            else:
                held = _folds.on_test(plan, data, target.u, work)
            law = law_of(held.knots, whole=held.whole, bounds=data.bounds)
            found = errors(truth, law, threshold=threshold)
            _recount_atoms(found, target, law, threshold)
            found["wasserstein"], noise = _verdict.wasserstein(target, law)
            results[label] = Validation(
                plan.method,
                plan.options,
                held.scheme,
                {name: float(values.mean()) for name, values in found.items()},
                float(noise.mean()),
                {name: values[points[rows]] for name, values in found.items()},
                law[points[rows]],
                rows,
            )
    for note in [*notes, *_too_rough(target)]:
        warnings.warn(note, ResolutionWarning, stacklevel=2)
    return results


def _recount_atoms(
    found: dict[str, Array], data: Training, law: Law, threshold: float | None
) -> None:
    """Where runs tie, take the true moments, quantiles and probability from the runs themselves.

    A kernel estimate spreads an atom over both sides of it, so even the exact law would err.
    """
    for i, sample in enumerate(data.samples):
        values, counts = np.unique(sample, return_counts=True)
        if values.size <= _DISTINCT * sample.size:
            p = np.append(0, np.cumsum(counts) / sample.size)
            truth = law_of(Knots(np.repeat(p, 2)[1:-1], np.repeat(values, 2)))
            for name, error in scalar_errors(truth, law[i : i + 1], threshold).items():
                found[name][i] = error[0]


def _too_rough(data: Training) -> list[str]:
    rough = sum(np.unique(sample).size < _verdict.FEW for sample in data.samples)
    if 2 * rough <= len(data):
        return []
    return [
        f"Most points have fewer than {_verdict.FEW} different values, too few to show a density. "
        "Go by the wasserstein error, beside its noise."
    ]


def _check_scheme(points: int, folds: int | None, test: Any, refit: bool | None) -> None:
    if test is not None and not (isinstance(test, tuple | list) and len(test) == 2):
        raise InputError("test must be a pair (x, y).")
    if test is not None and folds is not None:
        raise InputError("Give folds or a test, not both.")
    if refit is False and folds is not None:
        raise InputError("Folds are always refitted; only leave-one-out has a closed form.")
    if test is None and points < 2:
        raise InputError("Holding points out needs at least 2; got 1. Add points, or give a test.")
    if folds is not None:
        check_count("folds", folds, least=2, most=points)
