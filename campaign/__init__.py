"""Run a stochastic simulator many times, keep every sample, and fit emulators of its output."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from campaign._decide.optimizing import optimize as optimize
    from campaign._decide.refining import refine as refine
    from campaign._decide.sensitivity import sensitivity as sensitivity
    from campaign._exchange.exporting import export_runs as export_runs
    from campaign._exchange.importing import import_runs as import_runs
    from campaign._report.page import report as report
    from campaign._report.page import report_html as report_html
    from campaign._service.queueing import cancel as cancel
    from campaign._service.queueing import queue as queue
    from campaign._service.queueing import submit as submit
    from campaign._service.serving import serve as serve
    from campaign._study.check import check as check
    from campaign._study.init import init as init
    from campaign._study.run import resume as resume
    from campaign._study.run import run as run
    from campaign._study.study import Study as Study
    from campaign._study.study import open as open
    from campaign._study.validate import validate as validate
    from campaign._util.errors import CampaignError as CampaignError
    from campaign._util.errors import CampaignWarning as CampaignWarning

# Imported on first use, so that each command and each worker process loads only what it needs.
_HOMES = {
    "CampaignError": "_util.errors",
    "CampaignWarning": "_util.errors",
    "Study": "_study.study",
    "cancel": "_service.queueing",
    "check": "_study.check",
    "export_runs": "_exchange.exporting",
    "import_runs": "_exchange.importing",
    "init": "_study.init",
    "open": "_study.study",
    "optimize": "_decide.optimizing",
    "refine": "_decide.refining",
    "queue": "_service.queueing",
    "report": "_report.page",
    "report_html": "_report.page",
    "resume": "_study.run",
    "run": "_study.run",
    "serve": "_service.serving",
    "submit": "_service.queueing",
    "sensitivity": "_decide.sensitivity",
    "validate": "_study.validate",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("campaign-emulators")
    if name == "plots":
        return import_module("campaign.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'campaign' has no attribute {name!r}")
    return getattr(import_module(f"campaign.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
