"""Gather what a report shows: a snapshot of a campaign, and its emulators."""

import math
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

from campaign._cluster.choosing import choose_cluster
from campaign._emulate.current import Staleness, choose_output, staleness
from campaign._emulate.fitting import chosen_method, fit_outputs, settings
from campaign._spec.sections import Site
from campaign._store.results import DONE
from campaign._study.study import Study
from campaign._util.errors import CampaignError, CampaignWarning
from campaign.plots._view import View, view_of
from emulators import Emulator, InputError, ResolutionWarning

MAX_PANELS = 24  # pictures along inputs, in one section for one output


@dataclass(frozen=True)
class Content:
    """The data behind a report.

    `unfitted` maps each output with no emulator to the reason. Sections may fit further emulators
    only if `may_fit` is true.
    """

    study: Study
    view: View
    outputs: list[str]
    unfitted: dict[str, str]
    may_fit: bool

    @property
    def fitted(self) -> list[str]:
        return [output for output in self.outputs if output not in self.unfitted]

    @property
    def varying(self) -> list[str]:
        """The outputs that have runs with different values."""
        view = self.view
        return [name for name in self.outputs if view.runs(name) and not view.is_constant(name)]

    @property
    def totals(self) -> dict[str, int]:
        return {state: int(runs.sum()) for state, runs in self.view.counts.items()}


def gather(study: Study, output: str | None, *, fit: bool) -> Content:
    """Load the emulators of one output or all. With `fit`, first fit missing and stale ones."""
    view = view_of(study)
    outputs = [choose_output(study.folder, view.outputs, output)] if output else view.outputs
    unfitted = {}
    for name in outputs:
        try:
            if not view.runs(name):
                raise CampaignError("No run has given this output yet.")
            if fit and not _is_current(study, view, name):
                view.emulators[name] = _fit_here(study, name)
            view.emulator(name)
        except (CampaignError, InputError) as error:
            unfitted[name] = str(error)
    return Content(study, view, outputs, unfitted, fit)


def staleness_in(view: View, output: str) -> Staleness:
    """What the output's emulator has not seen of the campaign."""
    done, parser = view.snapshot.count(DONE), view.snapshot.manifest.parsers.get(output, "")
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


def _fit_here(study: Study, output: str) -> Emulator:
    """Fit on this machine, so that a report never waits in the cluster's queue."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        for shown_in_the_report in (CampaignWarning, ResolutionWarning):
            warnings.simplefilter("ignore", shown_in_the_report)
        with choose_cluster(Site(), study.folder, Path(scratch)) as cluster:
            return fit_outputs(study, cluster, output)[output]
