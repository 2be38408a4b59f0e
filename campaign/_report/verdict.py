"""The top of the page: whether to trust each emulator, and the few numbers behind that."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from campaign._emulate.verdict import Verdict
from campaign._report.blocks import Block, Table, Text
from campaign._report.content import MAX_FITS, Content, staleness_in
from campaign._util.words import count
from campaign.plots._checks import shares_below

_MIN_SUMMARIZED = 3  # fewer outputs' cards are a summary in themselves
_MAX_NAMED = 5


@dataclass(frozen=True)
class Metric:
    value: str
    label: str
    hint: str = ""


@dataclass(frozen=True)
class Card:
    output: str
    verdict: Verdict
    metrics: list[Metric] = field(default_factory=list)
    summary: str = ""


def summary(content: Content) -> Iterator[Block]:
    """A row for every output, those that need attention first."""
    verdicts = content.verdicts
    if len(verdicts) < _MIN_SUMMARIZED:
        return
    words = Counter(verdicts[output].word for output in content.by_attention)
    tally = ", ".join(f"{number:,} “{word}”" for word, number in words.items())
    yield Text(f"The verdicts of the {len(verdicts):,} outputs: {tally}.")
    rows = []
    for output in content.by_attention:
        verdict, errors = verdicts[output], ["–", "–"]
        if verdict.error_unit:
            info = content.info(output)
            errors = [f"{info['error']:.2f}", f"{info['noise']:.2f}" if info["noise"] else "–"]
        rows.append([output, verdict.headline, *errors, f"{content.view.runs(output):,}"])
    yield Table(["Output", "Verdict", "Held-out error", "Sampling noise", "Runs"], rows, numeric=2)
    if len(content.shown) < len(verdicts):
        yield Text(
            f"The rest of the report shows the first {len(content.shown)} of these. "
            "`campaign report --output NAME` shows any other."
        )
    if content.may_fit and len(verdicts) > MAX_FITS and content.unfitted:
        yield Text(f"A report fits at most {MAX_FITS} emulators. `campaign fit` fits them all.")


def cards(content: Content) -> list[Card]:
    if not content.shown:
        return [Card("", Verdict("no emulator yet", "idle", "No run has finished."))]
    return [_card(content, output) for output in content.shown]


def _card(content: Content, output: str) -> Card:
    view, verdict = content.view, content.verdicts[output]
    if verdict.tone == "idle":
        return Card(output, verdict)
    info, metrics = content.info(output), []
    if info.get("noise") == 0:
        metrics.append(Metric(f"{info['error']:.2g}", "held-out error", f"÷ {verdict.error_unit}"))
    elif verdict.error_unit:
        metrics += [
            Metric(f"{info['error']:.2f}", "held-out error", "quantile gap ÷ standard deviation"),
            Metric(f"{info['noise']:.2f}", "sampling noise", "what a perfect emulator would score"),
        ]
        if output in content.outputs and view.has_held_out(output):
            low, high = shares_below(view.held_out(output), np.array([0.05, 0.95])).mean(axis=0)
            metrics.append(Metric(f"{high - low:.0%}", "coverage", "runs inside their 90% range"))
    fitted_on = f"at {count(info['points'], 'point')}, by {info['method']}"
    metrics.append(Metric(f"{info['runs']:,}", "runs fitted", fitted_on))
    return Card(output, verdict, metrics, info.get("summary", ""))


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
    outdated: dict[str, list[str]] = {}
    for output in (name for name in content.verdicts if name not in content.unfitted):
        if stale := staleness_in(content.view, output):
            reason = "is older than its definition under [outputs]"
            if stale.newer_runs:
                reason = f"has not seen {count(stale.newer_runs, 'newer run')}"
            outdated.setdefault(reason, []).append(output)
    for reason, outputs in outdated.items():
        names = "each of " * (len(outputs) > 1) + ", ".join(outputs[:_MAX_NAMED])
        names += f" and {len(outputs) - _MAX_NAMED} more" * (len(outputs) > _MAX_NAMED)
        notes.append(f"The emulator of {names} {reason}. `campaign fit` brings it up to date.")
    return notes
