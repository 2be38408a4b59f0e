"""`auto` and its members as methods: plan the members, fit them in parallel, and average them."""

from functools import partial
from typing import Any

import numpy as np

from emulators._auto import splitting, stacking, warping
from emulators._auto.members import Member, fit_member
from emulators._auto.mixing import average
from emulators._auto.model import Mixture, Stack
from emulators._auto.samples import Samples
from emulators._core.data import Training
from emulators._core.law import law_of
from emulators._core.model import Fitted
from emulators._gp.fitting import EXACT_POINTS, INDUCING_POINTS
from emulators._io.work import Work

_VERSION = 5  # of the algorithm, for the cache
_FEW_RUNS = 30


def fit(data: Training, work: Work) -> Fitted:
    """Every member that the data call for."""
    return _cached(data, work, None)


def fit_shape(data: Training, work: Work) -> Fitted:
    """Location, scale and shape of the output as it is."""
    return _cached(data, work, "shape")


def fit_warped(data: Training, work: Work) -> Fitted:
    """Location, scale and shape of a warp of the output."""
    return _cached(data, work, "warped")


def fit_mixture(data: Training, work: Work) -> Fitted:
    """Parts that move and trade mass."""
    return _cached(data, work, "mixture")


def _cached(data: Training, work: Work, only: str | None) -> Fitted:
    return work.cached("auto", _VERSION, (data, only), partial(_stack, data, work, only))


def _stack(data: Training, work: Work, only: str | None) -> Fitted:
    samples = Samples.of(data)
    plans = _plans(samples, data.whole, only)
    seconds = len(plans) * (0.5 + min(len(data), 3000) / 40)
    fits = work.map(partial(fit_member, samples, data.whole), plans, seconds=seconds)
    laws = [law_of(knots, whole=data.whole, bounds=data.bounds) for _, knots in fits]
    weights, losses = stacking.weigh(samples, np.array([law.ppf(stacking.LEVELS) for law in laws]))
    kept = [i for i in np.argsort(-weights, kind="stable") if weights[i]]
    shares = tuple(weights[kept].tolist())
    members = [
        {"name": plan.name, "model": _described(plan, member), "weight": weight, "loss": loss}
        for plan, (member, _), weight, loss in zip(
            plans, fits, weights.tolist(), losses.tolist(), strict=True
        )
    ]
    return Fitted(
        Stack(tuple(fits[i][0] for i in kept), shares, data.whole),
        {"members": members, "summary": _summary(members, only, len(data))},
        average([fits[i][1] for i in kept], shares) if len(data) > 1 else None,
    )


def _plans(samples: Samples, whole: bool, only: str | None) -> list[Member]:
    """Atoms are split off in every member, since an average would blur them otherwise."""
    base = splitting.at_atoms(samples, whole) or splitting.unsplit(samples)
    base = (None if whole else splitting.at_moving_atom(samples, base)) or base
    straight, warped = Member("shape", base, False), Member("warped", base, True)
    if only == "warped":
        return [warped]
    _, bulk = splitting.largest(samples, base)
    if only == "shape" or not bulk.values.size or bulk.deterministic or not np.ptp(bulk.values):
        return [straight]
    mixtures = [Member("mixture", split, True) for split in splitting.further(samples, base, whole)]
    if only == "mixture":
        return mixtures or [warped]
    gain = warping.curved(bulk)[1]
    if gain < warping.WORTHWHILE:
        return [straight, *mixtures]
    # With few replicates, held-out runs tell these two apart less surely than the likelihood does.
    if np.median(samples.effective) < _FEW_RUNS and gain * bulk.effective.sum() > 10:
        return [warped, *mixtures]
    return [straight, warped, *mixtures]


def _described(plan: Member, member: Mixture) -> str:
    spreads = [part.spread for part in member.parts if part.spread]
    if not spreads:
        return plan.split.description if member.gates else "no spread between runs"
    varies = any(score.processes for spread in spreads for score in spread.scores)
    words = [plan.split.description, "a shape that varies" if varies else "a fixed shape"]
    if any(part.warp.curved for part in member.parts):
        words.append("on a log-like scale")
    return "; ".join(words)


def _summary(members: list[dict[str, Any]], only: str | None, points: int) -> str:
    used = sorted((m for m in members if m["weight"]), key=lambda m: -m["weight"])
    names = [f"the {m['name']} model ({m['model']})" for m in used]
    if len(used) > 1:
        names = [f"{m['weight']:.0%} of {name}" for m, name in zip(used, names, strict=True)]
    sentences = [f"Chose {' and '.join(names)}."]
    if len(members) > 1:
        sentences.append(
            f"Of {len(members)} models tried, this best predicted points left out of the fit."
        )
    elif only is None:
        sentences.append("The runs called for no other.")
    elif only != members[0]["name"]:
        sentences.append(f"The runs gave {only} nothing to work on.")
    if points > EXACT_POINTS:
        sentences.append(f"The regressions go through {INDUCING_POINTS} inducing points.")
    return " ".join(sentences)
