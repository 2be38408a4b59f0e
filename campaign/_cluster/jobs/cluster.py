"""The cluster of `mode = "jobs"`."""

import shlex

from campaign._cluster.base import Size
from campaign._cluster.jobs.submitter import name_of_jobs
from campaign._cluster.local import LocalWorkers
from campaign._cluster.systems import batch_system
from campaign._cluster.systems.base import Request
from campaign._simulate.digests import digest_text
from campaign._simulate.machine import usable_cores
from campaign._spec.reading import Spec
from campaign._spec.sections import Site
from campaign._store.layout import Layout

_FITTING_WORKERS = 4  # few, since this is often a login node


class JobCluster(LocalWorkers):
    """Runs go to batch jobs. Its Dask workers, which do the fits, are on this machine."""

    def __init__(self, site: Site) -> None:
        assert site.walltime is not None
        super().__init__(min(usable_cores(), _FITTING_WORKERS), Size(), 1)
        self.job_site, self.walltime, self._jobs = site, site.walltime, site.jobs or 1

    def capacity(self, run: Size) -> int:
        return self._jobs


def run_job_script(spec: Spec, site: Site, layout: Layout) -> tuple[str, str]:
    """The script of a job that has the size of one run, and the digest that it is known by."""
    shape, memory = spec.sections.shape, spec.sections.simulator.memory
    if memory is None and site.memory:  # the site's own, or its share for these cores
        memory = site.memory * shape.cores_per_node // (site.cores or shape.cores_per_node)
    size = shape.nodes, shape.ranks_per_node, shape.threads, memory, shape.gpus
    request = Request(name_of_jobs(layout.root), site, *size)
    system = batch_system(site.kind, site.directives)
    own_id = f'"{system.own_id}"'
    log = shlex.quote(f"{layout.cluster / 'logs'}/") + f"{own_id}.log"
    arguments = [shlex.quote(str(layout.root)), own_id, f"{site.walltime:.0f}"]
    module = "campaign._driver.batch_job"
    digest = digest_text(system.script(request, log, module, arguments))[:12]
    return system.script(request, log, module, [*arguments, digest]), digest
