"""The driver holds a campaign folder for writing, and does its runs."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from campaign._cluster.base import Cluster, Size
from campaign._cluster.batch_workers import cancel_leftovers
from campaign._cluster.dask_backend import DaskBackend
from campaign._cluster.jobs.control import release_dead_jobs, require_no_jobs
from campaign._cluster.systems import own_deadline
from campaign._driver.backlog import Backlog, make_batch
from campaign._driver.bundles import Work
from campaign._driver.control import Control
from campaign._driver.fields import check_fields
from campaign._driver.job_loop import JobLoop
from campaign._driver.loop import Ending, RunLoop
from campaign._driver.reconcile import reconcile, restore_manifest
from campaign._driver.reparsing import lacking, reparse
from campaign._driver.simulator import Simulator, make_simulator, save_function
from campaign._driver.spec_checks import check_spec
from campaign._driver.stop_rules import StopRules
from campaign._plan.plan import Ints
from campaign._plan.planning import plan_for
from campaign._plan.seeds import run_seeds
from campaign._simulate.messages import Batch
from campaign._spec.reading import Spec
from campaign._store.layout import Layout
from campaign._store.results import DONE, PENDING
from campaign._store.snapshot import Snapshot
from campaign._store.writer import Writer, writing
from campaign._util.errors import CampaignWarning
from campaign._util.words import count

_RUNS_AT_ONCE = 1 << 20
_SAVING_SECONDS = 5  # of the driver's own walltime, kept for storing the last results


def run_size(spec: Spec) -> Size:
    shape = spec.sections.shape
    return Size(shape.cores_per_node, spec.sections.simulator.memory, shape.gpus, shape.nodes)


@contextlib.contextmanager
def driving(spec: Spec, folder: Path, *, accept_change: bool = False) -> Iterator["Driver"]:
    """Hold the folder, with its plan and its outputs brought up to date with the campaign file."""
    layout = Layout(folder.absolute())
    simulator = make_simulator(spec, layout)
    check_spec(spec, simulator.spec)
    restore_manifest(layout, spec, simulator, accept_change=accept_change)
    # Plan first, so that an invalid design leaves no folder behind.
    first_plan = None if layout.has_campaign else plan_for(spec)
    if first_plan is not None:
        check_fields(spec, simulator, first_plan)
    with writing(layout.root) as writer:
        cancel_leftovers(layout.cluster)
        release_dead_jobs(layout)
        if writer.exists:
            writer.collect_inbox()
        reconcile(writer, spec, simulator, first_plan, accept_change=accept_change)
        if first_plan is None:
            check_fields(spec, simulator, writer.plan)
        save_function(spec, simulator.spec.packed_function)
        reparse(writer, simulator.spec)
        yield Driver(spec, simulator, writer)


@dataclass(frozen=True)
class Driver:
    """To add runs, pass an extended plan to `writer.set_plan`, then call `run` again."""

    spec: Spec
    simulator: Simulator
    writer: Writer
    expects_failures: bool = False  # if true, go on even if all the first runs fail

    def todo(self, *, retry_failed: bool = False, redo_unparsed: bool = False) -> NDArray[np.bool_]:
        """The runs to do, by point and replicate."""
        codes, wanted = self.writer.outcomes.codes, self.writer.plan.wanted
        todo = self._unparsed() if redo_unparsed else np.zeros(codes.shape, bool)
        step = 1 + _RUNS_AT_ONCE // codes.shape[1]  # a few points at a time keeps memory small
        for rows in (slice(top, top + step) for top in range(0, len(codes), step)):
            is_open = codes[rows] != DONE if retry_failed else codes[rows] == PENDING
            is_open = (is_open | todo[rows]) & (np.arange(codes.shape[1]) < wanted[rows, None])
            np.copyto(todo[rows], is_open, where=is_open != todo[rows])
        return todo

    def _unparsed(self) -> NDArray[np.bool_]:
        """The good runs that lack an output, less the imported ones, of which it warns."""
        snapshot, sections = Snapshot(self.writer.layout), self.spec.sections
        most = sections.simulator.max_seed
        seeds, unparsed = snapshot.record("seed"), np.zeros(snapshot.plan.shape, bool)
        for name in snapshot.stored_outputs:
            points, replicates = np.nonzero(lacking(snapshot, name))
            # An imported run has the table's seed, or none. A new run would replace its values.
            planned = run_seeds(sections.design.seed, points, replicates % most, most)
            own = seeds[points, replicates] == planned
            unparsed[points[own], replicates[own]] = True
            if imported := int(np.count_nonzero(~own)):
                warnings.warn(
                    f"`--redo-unparsed` cannot give `{name}` to {count(imported, 'imported run')}, "
                    "which this campaign's simulator and seeds did not make. They keep their other "
                    f"outputs, and fits of `{name}` leave them out.",
                    CampaignWarning,
                    stacklevel=2,
                )
        return unparsed

    def run(
        self, cluster: Cluster, control: Control, todo: NDArray[np.bool_] | None = None
    ) -> Ending:
        """Do the runs in `todo`; by default, the pending ones. Each is stored as it ends."""
        writer = self.writer
        simulator = replace(self.simulator.spec, provenance=writer.manifest.provenance)
        todo = self.todo() if todo is None else todo
        if not todo.any():
            return "finished"
        check_fields(self.spec, self.simulator, writer.plan, todo, warn=False)  # of added runs
        if writer.manifest.only_checked:
            writer.set_manifest(replace(writer.manifest, only_checked=False))
        retrying = bool(np.any(writer.outcomes.codes, where=todo))

        def batch_of(points: Ints, replicates: Ints) -> Batch:
            batch = make_batch(self.spec, self.simulator, writer.plan, points, replicates)
            return replace(batch, replace=retrying)

        deadline = own_deadline() - _SAVING_SECONDS
        patient = self.expects_failures or (retrying and bool(writer.tally.done.any()))
        if site := cluster.job_site:  # each job minds its own walltime
            rules = StopRules(simulator, writer.tally, cluster.walltime, math.inf, patient=patient)
            rules.check_start()
            work = Work(simulator, writer.plan.wanted, rules, int(writer.tally.done.sum()))
            ending = JobLoop(self.spec, site, writer, control, work, deadline).run(todo, batch_of)
        else:
            require_no_jobs(writer.layout)
            backend = DaskBackend(cluster, simulator, run_size(self.spec))
            rules = StopRules(simulator, writer.tally, backend.walltime, deadline, patient=patient)
            ending = RunLoop(writer, backend, control, Backlog(todo), batch_of, rules).run()
        writer.collect_inbox()
        writer.flush()
        writer.tally.write(writer.layout)
        return ending
