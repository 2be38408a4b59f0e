"""Gather what a report shows: a snapshot of a campaign, and its emulators."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from campaign._cluster.base import Cluster
from campaign._emulate.current import Staleness, choose_output, curve_staleness, staleness
from campaign._emulate.fitting import chosen_method, fit_outputs, local_cluster, settings
from campaign._emulate.joint import current_joint, joint_outputs, saved_joint
from campaign._emulate.verdict import Verdict, curve_info, verdict_in, verdict_of
from campaign._store.results import DONE
from campaign._study.study import Study
from campaign._util.errors import CampaignError, CampaignWarning
from campaign.plots._view import View, view_of
from emulators import InputError, ResolutionWarning

MAX_PANELS = 24  # pictures along inputs, in one section for one output
MAX_DETAILED = 8  # outputs that get pictures; the summary has them all
MAX_FITS = 24

_UNFITTED = Verdict("no emulator yet", "idle", "`campaign fit` makes one.")
_ATTENTION = ("warn", "good", "idle")  # the order in which outputs get pictures


@dataclass(frozen=True)
class Content:
    """The data behind a report.

    `verdicts` has every output that was asked for, and `unfitted` those with no emulator.
    The sections show `outputs` and `curves`. Sections may fit further emulators only if `may_fit`
    is true, and announce slow steps through `on_step`.
    """

    study: Study
    view: View
    verdicts: dict[str, Verdict]
    unfitted: set[str]
    may_fit: bool
    on_step: Callable[[str], object]

    @cached_property
    def by_attention(self) -> list[str]:
        return sorted(self.verdicts, key=lambda name: _ATTENTION.index(self.verdicts[name].tone))

    @cached_property
    def shown(self) -> list[str]:
        return [name for name in self.verdicts if name in self.by_attention[:MAX_DETAILED]]

    @cached_property
    def outputs(self) -> list[str]:
        return [name for name in self.shown if name not in self.curves]

    @cached_property
    def curves(self) -> list[str]:
        return [name for name in self.shown if name in self.view.snapshot.curves]

    def info(self, output: str) -> dict[str, Any]:
        """That of the output's emulator."""
        if output in self.view.snapshot.curves:
            return curve_info(self.view.joint(), output)
        return self.view.emulator(output).info

    @property
    def fitted(self) -> list[str]:
        return [output for output in self.outputs if output not in self.unfitted]

    @cached_property
    def varying(self) -> list[str]:
        """The outputs that have runs with different values."""
        view = self.view
        return [name for name in self.outputs if view.runs(name) and not view.is_constant(name)]

    @property
    def totals(self) -> dict[str, int]:
        return {state: int(runs.sum()) for state, runs in self.view.counts.items()}


def gather(
    study: Study,
    output: str | None,
    *,
    fit: bool,
    on_step: Callable[[str], object] = lambda step: None,
) -> Content:
    """Load the emulators of one output or all. With `fit`, first fit missing and stale ones."""
    view = view_of(study)
    outputs = [choose_output(study.folder, view.outputs, output)] if output else view.outputs
    verdicts, unfitted, fits_left = {}, set(), MAX_FITS if fit else 0
    with _local_cluster(study) if fit else contextlib.nullcontext() as cluster:
        for index, name in enumerate(outputs, 1):
            verdicts[name] = _UNFITTED
            if name in view.snapshot.curves:
                continue
            on_step(f"Reading `{name}`, output {index} of {len(outputs)}.")
            try:
                if not view.runs(name):
                    raise CampaignError("No run has given this output yet.")
                if cluster and fits_left and not _is_current(study, view, name):
                    fits_left -= 1
                    view.emulators[name] = fit_outputs(study, cluster, name)[name]
                verdicts[name] = verdict_of(view.emulator(name))
            except (CampaignError, InputError) as error:
                verdicts[name] = replace(_UNFITTED, advice=str(error))
                unfitted.add(name)
        curves = [name for name in outputs if name in view.snapshot.curves]
        if curves or len(outputs) > 1:
            on_step("Reading whole runs.")
            fault = _find_joint(study, view, cluster, is_needed=bool(curves))
            for name in curves:
                if view.joint_emulator and name in view.joint_emulator.outputs:
                    verdicts[name] = verdict_in(curve_info(view.joint_emulator, name))
                else:
                    verdicts[name] = replace(_UNFITTED, advice=fault)
                    unfitted.add(name)
    return Content(study, view, verdicts, unfitted, fit, on_step)


def _find_joint(study: Study, view: View, cluster: Cluster | None, *, is_needed: bool) -> str:
    """Give the view a joint emulator, or return why there is none. Many outputs get no new one."""
    try:
        count = len(joint_outputs(view.snapshot))
        if cluster and (is_needed or 1 < count <= MAX_DETAILED):
            view.joint_emulator = current_joint(study, cluster)
        elif (saved := saved_joint(view.snapshot.layout)) and {*saved.outputs} <= {*view.outputs}:
            view.joint_emulator = saved
    except CampaignError as error:
        return str(error)
    return _UNFITTED.advice


def staleness_in(view: View, output: str) -> Staleness:
    """What the output's emulator has not seen of the campaign."""
    done, parser = view.snapshot.count(DONE), view.snapshot.definition(output)
    if output in view.snapshot.curves:
        return curve_staleness(view.joint(), output, done, parser)
    return staleness(view.emulator(output), done, parser, view.runs(output))


def _is_current(study: Study, view: View, output: str) -> bool:
    try:
        emulator, (method, options) = view.emulator(output), chosen_method(study)
        declared = settings(study)["outputs"].get(output, {})
    except (CampaignError, InputError):
        return False
    info, bounds = emulator.info, (declared.get("low", -math.inf), declared.get("high", math.inf))
    asked = (info["method"], info["options"], tuple(emulator.bounds)) == (method, options, bounds)
    # Where a campaign has a file, only that has the latest word: the folder's record may be older.
    unknown = study.file is None and view.snapshot.manifest.file is not None
    return not staleness_in(view, output) and (asked or unknown)


@contextlib.contextmanager
def _local_cluster(study: Study) -> Iterator[Cluster]:
    with warnings.catch_warnings(), local_cluster(study.folder) as cluster:
        for shown_in_the_report in (CampaignWarning, ResolutionWarning):
            warnings.simplefilter("ignore", shown_in_the_report)
        yield cluster
