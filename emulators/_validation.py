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
from emulators._core.errors import CautionWarning, InputError, ResolutionWarning, check_count
from emulators._core.held_out import FEW, wasserstein
from emulators._core.inputs import Input
from emulators._core.knots import Knots, stack
from emulators._core.law import Law, law_of
from emulators._core.model import Model
from emulators._core.types import Array
from emulators._io.work import Work, one_thread
from emulators._methods import Method, Methods, check_methods, fit_function, given_options
from emulators._new_inputs import held_out
from emulators._paper.density_estimation import densities_of
from emulators._paper.relative_errors import check_threshold, errors, scalar_errors

_DISTINCT = 0.9  # a point whose share of different values is no higher has atoms
# Each task carries the whole training set, and the driver holds every copy until it is sent.
_MOST_TASKS = 32
_MOST_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class Validation:
    """One method's errors at P points that it was not fitted on, as `validate` returns them.

    Attributes
    ----------
    method : str
        The method's name.
    options : dict
        The options that it was given.
    scheme : str
        How the points were held out, in words.
    errors : dict of str to float
        The mean over the points of each error that `emulators.errors` gives.
    noise : float
        The Wasserstein error that sampling noise alone would give.
    by_point : dict of str to ndarray
        The same errors at each point, (P,).
    law : Law
        The P held-out predictions.
    rows : ndarray
        The first row of `x`, or of the test's `x`, at each point, in rising order.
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
    valid: tuple[float | None, float | None] | None = None,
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
    """Measure how well methods predict points that they were not fitted on.

    By default each point is left out in turn. The arguments from `rank` on are options, and each
    goes to the methods that have it.

    Parameters
    ----------
    x : array_like, dict or DataFrame
        The inputs: an array (N, d), or named columns. Equal rows are one point.
    y : array_like or Densities
        The runs: an array (N, R) with NaN for missing runs; a list of N arrays; an array (N,)
        with one run for each row; streams (N, R, S); or known `Densities`.
    methods : str, list of str or dict, default "auto"
        One method, several, or ``{label: {"method": name, option: value}}``.
    folds : int, optional
        Leave out each of this many random groups of points in turn.
    test : tuple, optional
        Other runs ``(x, y)`` to judge on, after a fit to all of the data.
    refit : bool, optional
        Whether leave-one-out fits again without each point. If not, it uses a closed form, which
        keeps what was tuned on all points. By default only kernel is refitted, as in the paper.
    threshold : float, optional
        Also report the error of P(Y < threshold).
    bounds : tuple, optional
        Known limits ``(low, high)`` of the output. Either may be None.
    valid : tuple, optional
        The range ``(low, high)`` of a sound run, as in `fit`.
    inputs : dict of str to Input, optional
        The range and kind of each input. By default, what `x` spans.
    executor : concurrent.futures.Executor, optional
        Runs the work in parallel. The result is the same without it.
    cache : str or path, optional
        A folder that keeps the result of each stage for later calls.
    rank : int, optional
        For cpca, mmp and aqm: the number of basis functions, 10 by default.
    tolerance : float, optional
        For cpca, mmp and aqm: use the lowest rank that approximates every density within this
        relative error.
    coefficients : {"principal", "clip", "aitchison"}, optional
        For cpca, mmp and aqm: regress the expansion's principal components (the default); or the
        coefficients, then clip and renormalise them; or their centred log ratios.
    distance : {"l2", "tail", "hellinger", "wasserstein"}, optional
        The distance between densities, "l2" by default. kernel and mmp take all four; cpca and
        aqm take the first two.
    bandwidth : {"isotropic", "anisotropic", "adaptive"}, optional
        For kernel: the form of the bandwidth over the inputs, "isotropic" by default.
    starts : int, optional
        For kernel: the number of starts in the search for the bandwidth, 3 by default.
    start : {"uniform", "mmp"}, optional
        For aqm: the first basis, "uniform" by default.
    sweeps : int, optional
        For aqm: the number of alternating minimisations, 20 by default.
    grid : int or array_like, optional
        The grid on which densities are estimated, as in `densities`. auto and its members use
        none.
    smoothing : str or float, optional
        The bandwidth of those density estimates: "silverman" (the default), "scott",
        "sheather-jones" or a number.
    **options
        Any other name raises `InputError`, with the nearest known option as a hint.

    Returns
    -------
    dict of str to Validation
        The result for each method or label.

    Raises
    ------
    InputError
        If the data or an option is invalid.

    Examples
    --------
    >>> x = np.linspace(0, 1, 11)
    >>> y = np.random.default_rng(0).normal(10 * x[:, None], 1, size=(11, 200))
    >>> emulators.validate(x, y, "kernel", folds=3)["kernel"].scheme
    '3 folds'
    """
    options = given_options(locals())
    checked = check_methods(options.pop("method", methods), options)
    check_threshold(threshold)
    data, points = gather(x, y, bounds, inputs, valid)
    _check_scheme(len(data), folds, test, refit)
    target = data
    if test is not None:
        target, points = gather(test[0], test[1], bounds, data.inputs, valid)
    rows = np.sort(np.unique(points, return_index=True)[1])
    rows = rows[points[rows] >= 0]
    work, results = Work.of(executor, cache), {}
    with one_thread():
        truth, notes = densities_of(target, work, grid, options.get("smoothing", "silverman"))
        for label, (name, own) in checked.items():
            method = fit_function(name, own)
            if test is None:
                again = name == "kernel" if refit is None else refit  # the paper refits it
                knots, whole, scheme = _by_folds(method, data, folds, again, work)
            else:
                model = method(data, work).model
                knots, whole, scheme = _knots_at(model, target.u), model.whole, "test set"
            law = law_of(knots, whole=whole, bounds=data.bounds)
            found = errors(truth, law, threshold=threshold)
            _recount_atoms(found, target, law, threshold)
            found["wasserstein"], noise = wasserstein(target, law)
            results[label] = Validation(
                name,
                own,
                scheme,
                {error: float(values.mean()) for error, values in found.items()},
                float(noise.mean()),
                {error: values[points[rows]] for error, values in found.items()},
                law[points[rows]],
                rows,
            )
    for caution in dict.fromkeys(data.cautions + target.cautions):
        warnings.warn(caution, CautionWarning, stacklevel=2)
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


def _by_folds(
    method: Method, data: Training, folds: int | None, refit: bool, work: Work
) -> tuple[Knots, bool, str]:
    """The held-out law at each point, whether it is of whole numbers, and the scheme in words."""
    if folds is None and not refit:
        fitted = method(data, work)
        if found := held_out(data, fitted):
            return found.knots, fitted.model.whole, f"{found.scheme}, closed form"
    count = folds or len(data)
    key = (method.args, method.keywords, data, count, _source())
    knots, whole = work.cached("folds", 1, key, partial(_refitted, method, data, count, work))
    return knots, whole, f"{folds} folds" if folds else "leave-one-out, refitted"


def _refitted(method: Method, data: Training, count: int, work: Work) -> tuple[Knots, bool]:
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
    method: Method, data: Training, work: Work, folds: list[Array]
) -> list[tuple[Array, Knots, bool]]:
    found = []
    for fold in folds:
        model = method(data.take(np.delete(np.arange(len(data)), fold)), work).model
        found.append((fold, _knots_at(model, data.u[fold]), model.whole))
    return found


def _knots_at(model: Model, u: Array) -> Knots:
    return stack([model.knots(part) for part in np.array_split(u, len(u) // 512 + 1)])


def _source() -> list[bytes]:
    """The source code, for the cache key of folds: they depend on every stage of a method."""
    return [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
