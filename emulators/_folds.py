"""A method's laws at points that it was not fitted on."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emulators import _methods
from emulators._core.data import Training
from emulators._core.knots import Knots, stack
from emulators._core.model import Fitted, Model
from emulators._core.types import Array
from emulators._io.work import Work

# Each task carries the whole training set, and the driver holds every copy until it is sent.
_MOST_TASKS = 32
_MOST_BYTES = 2**30


@dataclass(frozen=True)
class FoldPlan:
    method: str
    options: dict[str, Any]

    def fit(self, data: Training, work: Work) -> Fitted:
        return _methods.method(self.method)(data, work, **self.options)

    def refits(self, asked: bool | None) -> bool:
        """Whether leaving one out fits again; by default only where the paper does."""
        return self.method == "kernel" if asked is None else asked


@dataclass(frozen=True)
class HeldOut:
    knots: Knots
    whole: bool
    scheme: str


def on_test(plan: FoldPlan, data: Training, u: Array, work: Work) -> HeldOut:
    model = plan.fit(data, work).model
    return HeldOut(_knots_at(model, u), model.whole, "test set")


def by_folds(
    plan: FoldPlan, data: Training, folds: int | None, refit: bool | None, work: Work
) -> HeldOut:
    """The law at each training point, from `folds` folds or else by leaving one out."""
    if folds is None and not plan.refits(refit):
        fitted = plan.fit(data, work)
        if fitted.held_out is not None:
            return HeldOut(fitted.held_out, fitted.model.whole, "leave-one-out, closed form")
    count = folds or len(data)
    compute = partial(_refitted, plan, data, count, work)
    knots, whole = work.cached("folds", 1, (plan, data, count, _source()), compute)
    return HeldOut(knots, whole, f"{folds} folds" if folds else "leave-one-out, refitted")


def _refitted(plan: FoldPlan, data: Training, count: int, work: Work) -> tuple[Knots, bool]:
    first, *rest = np.array_split(np.random.default_rng(0).permutation(len(data)), count)
    started = time.perf_counter()
    found = _without(plan, data, Work(work.executor), [first])
    seconds = (time.perf_counter() - started) * len(rest)
    arrays = data.samples if data.densities is None else (data.densities.values,)
    tasks = min(len(rest), _MOST_TASKS, max(2, _MOST_BYTES // sum(a.nbytes for a in arrays)))
    batches = [rest[i::tasks] for i in range(tasks)]
    for batch in work.map(partial(_without, plan, data, Work()), batches, seconds=seconds):
        found += batch
    folds, knots, whole = zip(*found, strict=True)
    return stack(knots).take(np.argsort(np.concatenate(folds))), all(whole)


def _without(
    plan: FoldPlan, data: Training, work: Work, folds: list[Array]
) -> list[tuple[Array, Knots, bool]]:
    found = []
    for fold in folds:
        model = plan.fit(data.take(np.delete(np.arange(len(data)), fold)), work).model
        found.append((fold, _knots_at(model, data.u[fold]), model.whole))
    return found


def _knots_at(model: Model, u: Array) -> Knots:
    return stack([model.knots(part) for part in np.array_split(u, len(u) // 512 + 1)])


def _source() -> list[bytes]:
    """Folds run every stage of a method, so their version is the package's code itself."""
    return [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
