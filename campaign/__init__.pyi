# The public names. `__init__.py` reads this file, and needs the imports to be relative.
# ruff: noqa: I001

from ._decide.calibration.calibrating import calibrate as calibrate
from ._decide.calibration.posterior import Posterior as Posterior
from ._decide.indices import Sensitivity as Sensitivity
from ._decide.optimizing import optimize as optimize
from ._decide.optimum import Confirmation as Confirmation, Finding as Finding, Optimum as Optimum
from ._decide.predicting import Prediction as Prediction, predict as predict
from ._decide.propagating import propagate as propagate
from ._decide.refining import Refinement as Refinement, Step as Step, refine as refine
from ._decide.regions import Region as Region
from ._decide.risk import Risk as Risk
from ._decide.sensitivity import sensitivity as sensitivity
from ._exchange.exporting import export_runs as export_runs
from ._exchange.importing import Imported as Imported, import_runs as import_runs
from ._report.page import report as report, report_html as report_html
from ._service.queueing import Entry as Entry, cancel as cancel, queue as queue, submit as submit
from ._service.serving import serve as serve
from ._store.failures import Failure as Failure
from ._study.activity import Run as Run
from ._study.check import Check as Check, check as check
from ._study.init import init as init
from ._study.replay import Replay as Replay
from ._study.run import resume as resume, run as run
from ._study.status import Status as Status
from ._study.study import Study as Study, open as open
from ._study.validate import validate as validate
from ._util.errors import (
    CampaignError as CampaignError,
    CampaignWarning as CampaignWarning,
    DamageError as DamageError,
    StoppedError as StoppedError,
)

__version__: str
