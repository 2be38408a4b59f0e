"""How well methods predict laws that they were not fitted on."""

import os
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emulators._core.data import Training, gather
from emulators._core.errors import InputError, ResolutionWarning, check_count
from emulators._core.held_out import FEW, wasserstein
from emulators._core.inputs import Input
from emulators._core.knots import Knots, stack
from emulators._core.law import Law, law_of
from emulators._core.model import Fitted, Model
from emulators._core.types import Array
from emulators._io.work import Work, one_thread
from emulators._methods import Methods, check_methods, fit_function, given_options
from emulators._paper.density_estimation import densities_of
from emulators._paper.relative_errors import check_threshold, errors, scalar_errors

_DISTINCT = 0.9  # a point whose share of different values is no higher has atoms
# Each task carries the whole training set, and the driver holds every copy until it is sent.
_MOST_TASKS = 32
_MOST_BYTES = 2**30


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
    rank: int | None = None,
    tolerance: float | None = None,
    coefficients: str | None = None,
    distance: str | None = None,
    bandwidth: str | None = None,
    starts: int | None = None,
    start: str | None = None,
    sweeps: int | None = None,
    grid: Any = None,
    smoothing: str | float | None = None,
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
    options = given_options(locals())
    checked = check_methods(options.pop("method", methods), options)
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
        truth, notes = densities_of(target, work, grid, options.get("smoothing", "silverman"))
        for label, (method_name, own) in checked.items():
            method = _Method(method_name, own)
            if test is None:
                knots, whole, scheme = _by_folds(method, data, folds, refit, work)
            else:
                model = method.fit(data, work).model
                knots, whole, scheme = _knots_at(model, target.u), model.whole, "test set"
            law = law_of(knots, whole=whole, bounds=data.bounds)
            found = errors(truth, law, threshold=threshold)
            _recount_atoms(found, target, law, threshold)
            found["wasserstein"], noise = wasserstein(target, law)
            results[label] = Validation(
                method.name,
                method.options,
                scheme,
                {name: float(values.mean()) for name, values in found.items()},
                float(noise.mean()),
                {name: values[points[rows]] for name, values in found.items()},
                law[points[rows]],
                rows,
            )
    for note in [*notes, *_few_values_warning(target)]:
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


def _few_values_warning(data: Training) -> list[str]:
    rough = sum(np.unique(sample).size < FEW for sample in data.samples)
    if 2 * rough <= len(data):
        return []
    return [
        f"Most points have fewer than {FEW} different values, too few to show a density. "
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


@dataclass(frozen=True)
class _Method:
    name: str
    options: dict[str, Any]

    def fit(self, data: Training, work: Work) -> Fitted:
        return fit_function(self.name)(data, work, **self.options)


def _by_folds(
    method: _Method, data: Training, folds: int | None, refit: bool | None, work: Work
) -> tuple[Knots, bool, str]:
    """The held-out law at each point, whether it is of whole numbers, and the scheme in words."""
    refit = method.name == "kernel" if refit is None else refit  # the paper refits it
    if folds is None and not refit:
        fitted = method.fit(data, work)
        if fitted.held_out is not None:
            return fitted.held_out, fitted.model.whole, "leave-one-out, closed form"
    count = folds or len(data)
    compute = partial(_refitted, method, data, count, work)
    knots, whole = work.cached("folds", 1, (method, data, count, _source()), compute)
    return knots, whole, f"{folds} folds" if folds else "leave-one-out, refitted"


def _refitted(method: _Method, data: Training, count: int, work: Work) -> tuple[Knots, bool]:
    first, *rest = np.array_split(np.random.default_rng(0).permutation(len(data)), count)
    started = time.perf_counter()
    found = _fit_without(method, data, Work(work.executor), [first])
    seconds = (time.perf_counter() - started) * len(rest)
    arrays = data.samples if data.densities is None else (data.densities.values,)
    tasks = min(len(rest), _MOST_TASKS, max(2, _MOST_BYTES // sum(a.nbytes for a in arrays)))
    batches = [rest[i::tasks] for i in range(tasks)]
    for batch in work.map(partial(_fit_without, method, data, Work()), batches, seconds=seconds):
        found += batch
    folds, knots, whole = zip(*found, strict=True)
    return stack(knots).take(np.argsort(np.concatenate(folds))), all(whole)


def _fit_without(
    method: _Method, data: Training, work: Work, folds: list[Array]
) -> list[tuple[Array, Knots, bool]]:
    found = []
    for fold in folds:
        model = method.fit(data.take(np.delete(np.arange(len(data)), fold)), work).model
        found.append((fold, _knots_at(model, data.u[fold]), model.whole))
    return found


def _knots_at(model: Model, u: Array) -> Knots:
    return stack([model.knots(part) for part in np.array_split(u, len(u) // 512 + 1)])


def _source() -> list[bytes]:
    """Folds run every stage of a method, so their version is the package's code itself."""
    return [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
