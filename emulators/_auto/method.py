"""`auto` and its members as methods: plan the members, fit them in parallel, and average them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from emulators._auto import splitting, stacking, warping
from emulators._auto.levels import average
from emulators._auto.members import Member, fit_members
from emulators._auto.model import Mixture, Stack
from emulators._auto.samples import Samples
from emulators._auto.splitting import Split
from emulators._core.data import Training
from emulators._core.law import law_of
from emulators._core.model import Fitted
from emulators._gp.fitting import EXACT_POINTS, INDUCING_POINTS
from emulators._io.work import Work

_VERSION = 12  # of the algorithm, for the cache
_FEW_RUNS = 30


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What decides which members are tried. `base` splits off the atoms; `bulk` is the rest."""

    samples: Samples
    whole: bool
    base: Split
    bulk: Samples

    @cached_property
    def warp_gain(self) -> float:
        """The gain in log likelihood per value from a warp; 0 if it is too small to count."""
        gain = warping.curved(self.bulk)[1]
        return gain if gain >= warping.WORTHWHILE else 0.0

    @cached_property
    def refinements(self) -> list[Split]:
        return splitting.refinements(self.samples, self.base, self.whole, soft=True)

    @property
    def has_valley(self) -> bool:
        return any(split.valley for split in self.refinements)

    @property
    def warp_is_clear(self) -> bool:
        """With few replicates, the likelihood judges a warp better than held-out runs do."""
        few = np.median(self.samples.effective) < _FEW_RUNS
        return bool(few and self.warp_gain * self.bulk.effective.sum() > 10)


class _Kind(NamedTuple):
    """One kind of member: it gives a member for each of its `splits`."""

    warped: bool
    is_tried: Callable[[_Evidence], bool]
    splits: Callable[[_Evidence], list[Split]] = lambda e: [e.base]


MEMBERS = {
    "shape": _Kind(False, lambda e: not e.warp_is_clear),
    "warped": _Kind(True, lambda e: e.warp_is_clear or (e.warp_gain > 0 and not e.has_valley)),
    "mixture": _Kind(True, lambda _: True, lambda e: e.refinements),
}


def fit(name: str, data: Training, work: Work) -> Fitted:
    """Fit and average the members that suit the data, or only those of the kind `name`."""
    only = None if name == "auto" else name
    return work.cached("auto", _VERSION, (data, only), partial(_stack, data, work, only))


def _stack(data: Training, work: Work, only: str | None) -> Fitted:
    samples = Samples.of(data)
    plans = _choose_members(samples, data.whole, only)
    fits = fit_members(samples, plans, data.whole, data.bounds, work)
    laws = [law_of(knots, whole=data.whole, bounds=data.bounds) for _, knots in fits]
    weights, losses = stacking.weigh(samples, np.array([law.ppf(stacking.LEVELS) for law in laws]))
    weights = stacking.keep_valleys(weights, np.array([plan.split.valley for plan in plans]))
    kept = [i for i in np.argsort(-weights, kind="stable") if weights[i]]
    shares = tuple(weights[kept].tolist())
    members = [
        {"name": plan.name, "model": _describe(plan, member), "weight": weight, "loss": loss}
        for plan, (member, _), weight, loss in zip(
            plans, fits, weights.tolist(), losses.tolist(), strict=True
        )
    ]
    return Fitted(
        Stack(tuple(fits[i][0] for i in kept), shares, data.whole),
        {"members": members, "summary": _summary(members, only, len(data))},
        average([fits[i][1] for i in kept], shares) if len(data) > 1 else None,
    )


def _choose_members(samples: Samples, whole: bool, only: str | None) -> list[Member]:
    """The members to fit. Each has the atoms split off, since averaging would blur them."""
    base = splitting.at_atoms(samples, whole) or splitting.unsplit(samples)
    base = (None if whole else splitting.at_moving_atom(samples, base)) or base
    _, bulk = splitting.largest(samples, base)
    if only != "warped" and (not bulk.values.size or bulk.deterministic or not np.ptp(bulk.values)):
        only = "shape"
    evidence = _Evidence(samples, whole, base, bulk)
    return [
        Member(name, split, kind.warped)
        for name, kind in MEMBERS.items()
        if (name == only if only else kind.is_tried(evidence))
        for split in kind.splits(evidence)
    ] or [Member("warped", base, True)]


def _describe(plan: Member, member: Mixture) -> str:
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
