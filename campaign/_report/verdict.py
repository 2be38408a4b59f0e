"""The top of the page: whether to trust each emulator, and the few numbers behind that."""

from dataclasses import dataclass, field

import numpy as np

from campaign._report.content import Content, staleness_in
from campaign._util.words import count
from campaign.plots._checks import shares_below

_ADVICE = {
    "trust it": "Laws predicted without a point's runs match those runs, up to noise.",
    "add points": "Predictions miss by more than noise explains: the design is too sparse.",
    "add replicates": "The points have too few runs each to tell the emulator's error from noise.",
}


@dataclass(frozen=True)
class Metric:
    value: str
    label: str
    hint: str = ""


@dataclass(frozen=True)
class Verdict:
    output: str
    word: str
    tone: str  # good, warn or idle
    advice: str
    metrics: list[Metric] = field(default_factory=list)
    summary: str = ""


def verdicts(content: Content) -> list[Verdict]:
    if not content.outputs:
        return [Verdict("", "no emulator yet", "idle", "No run has finished.")]
    return [_verdict(content, output) for output in content.outputs]


def _verdict(content: Content, output: str) -> Verdict:
    view = content.view
    if output in content.unfitted:
        return Verdict(output, "no emulator yet", "idle", content.unfitted[output])
    info = view.emulator(output).info
    if view.is_constant(output) and view.runs(output) > 1:
        value = view.samples(output, slice(None))[0]
        advice = f"Every run gave {value:g}. If it should vary, check how it is read."
        return Verdict(output, "constant", "idle", advice)
    metrics = []
    if info.get("error") is not None:
        metrics += [
            Metric(f"{info['error']:.2f}", "held-out error", "quantile gap ÷ standard deviation"),
            Metric(f"{info['noise']:.2f}", "sampling noise", "what a perfect emulator would score"),
        ]
    if view.has_held_out(output):
        low, high = shares_below(view.held_out(output), np.array([0.05, 0.95])).mean(axis=0)
        metrics.append(Metric(f"{high - low:.0%}", "coverage", "runs inside their 90% range"))
    fitted_on = f"at {count(info['points'], 'point')}, by {info['method']}"
    metrics.append(Metric(f"{info['runs']:,}", "runs fitted", fitted_on))
    word = info["verdict"]
    tone = "good" if word == "trust it" else "warn"
    return Verdict(output, word, tone, _ADVICE.get(word, ""), metrics, info.get("summary", ""))


def cautions(content: Content) -> list[str]:
    """Return warnings of what the verdicts ignore: missing runs and stale emulators."""
    totals, notes = content.totals, []
    planned = sum(totals.values())
    if totals["pending"]:
        left = f"{totals['pending']:,} of {planned:,}"
        notes.append(f"The campaign is unfinished: {left} runs are still to do.")
    if failed := totals["failed"]:
        share = failed / (failed + totals["done"])
        notes.append(
            f"{count(failed, 'run')} failed ({100 * share:.2g}%). Emulators see only the others, "
            "so they are biased if failing depends on the output."
            if share < 0.995
            else f"{count(failed, 'run')} failed, and {totals['done']:,} succeeded."
        )
    for output in content.fitted:
        stale = staleness_in(content.view, output)
        if newer := stale.newer_runs:
            notes.append(
                f"The emulator of {output} has not seen {count(newer, 'newer run')}. "
                "`campaign fit` brings it up to date."
            )
        elif stale.redefined:
            notes.append(
                f"The emulator of {output} is older than its definition under [outputs]. "
                "`campaign fit` brings it up to date."
            )
    return notes
