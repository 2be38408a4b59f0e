"""`auto` and its members as methods: plan the members, fit them in parallel, and average them."""

from functools import partial
from typing import Any

import numpy as np

from emulators._auto import splitting, stacking, warping
from emulators._auto.members import WORTH_WARPING, Plan, fit_member
from emulators._auto.mixing import average
from emulators._auto.model import Stack
from emulators._auto.samples import Samples
from emulators._data import Training
from emulators._law import law_of
from emulators._model import Fitted
from emulators._work import Work

_VERSION = 1


def fit(data: Training, work: Work) -> Fitted:
    """Every member that the data call for."""
    return _fit(data, work, None)


def fit_shape(data: Training, work: Work) -> Fitted:
    """Location, scale and shape of the output as it is."""
    return _fit(data, work, "shape")


def fit_warped(data: Training, work: Work) -> Fitted:
    """Location, scale and shape of a warp of the output."""
    return _fit(data, work, "warped")


def fit_mixture(data: Training, work: Work) -> Fitted:
    """Parts that move and trade mass."""
    return _fit(data, work, "mixture")


def _fit(data: Training, work: Work, only: str | None) -> Fitted:
    return work.cached("auto", _VERSION, (data, only), partial(_stack, data, work, only))


def plans(samples: Samples, whole: bool, only: str | None) -> list[Plan]:
    """Atoms at fixed values are split off in every member, so that they stay exact."""
    base = splitting.at_atoms(samples, whole) or splitting.unsplit(samples)
    straight, warped = Plan("shape", base, False), Plan("warped", base, True)
    if only in ("shape", "warped"):
        return [straight if only == "shape" else warped]
    if samples.deterministic or not np.ptp(samples.values):
        return [straight]
    if not whole and (moving := splitting.at_moving_atom(samples, base)):
        return [Plan("mixture", moving, False), Plan("mixture", moving, True)]
    splits = [splitting.at_valleys(samples, base), splitting.at_moving_valley(samples, base)]
    if whole and len(base.limits) == 1:
        splits.append(splitting.at_floor(samples))
    if splits[0] and splits[1] and np.mean(splits[0].labels == splits[1].labels) > 0.995:
        del splits[1]
    mixtures = [Plan("mixture", split, True) for split in splits if split]
    if only == "mixture":
        return mixtures or [warped]
    continuous = np.array([low < high for low, high in base.limits])[base.labels]
    gain = warping.curved(samples.where(continuous))[1] if continuous.any() else 0.0
    if gain < WORTH_WARPING:
        return [straight, *mixtures]
    # With few replicates, held-out runs tell the two apart less surely than the likelihood does.
    if np.median(samples.effective) < 30 and gain * samples.effective.sum() > 10:
        return [warped, *mixtures]
    return [straight, warped, *mixtures]


def _stack(data: Training, work: Work, only: str | None) -> Fitted:
    samples = Samples.of(data)
    planned = plans(samples, data.whole, only)
    seconds = len(planned) * (0.5 + min(len(data), 3000) / 50)
    fits = work.map(partial(fit_member, samples, data.whole), planned, seconds=seconds)
    laws = [law_of(knots, whole=data.whole, bounds=data.bounds) for _, knots in fits]
    weights, losses = stacking.weigh(samples, np.array([law.ppf(stacking.LEVELS) for law in laws]))
    kept = [i for i in np.argsort(-weights, kind="stable") if weights[i]]
    shares = tuple(float(weights[i]) for i in kept)
    members = [
        {"name": plan.name, "parts": plan.split.description, "weight": weight, "loss": loss}
        for plan, weight, loss in zip(planned, weights.tolist(), losses.tolist(), strict=True)
    ]
    return Fitted(
        Stack(tuple(fits[i][0] for i in kept), shares, data.whole),
        {"members": members, "summary": _summary(members)},
        average([fits[i][1] for i in kept], shares),
    )


def _summary(members: list[dict[str, Any]]) -> str:
    used = ", ".join(
        f"{m['weight']:.0%} {m['name']} ({m['parts']})" for m in members if m["weight"]
    )
    return f"Chose {used}, by the loss on runs at points left out of the fit."
