# The public names. `__init__.py` reads this file, and needs the imports to be relative.

from ._decide.indices import Sensitivity as Sensitivity
from ._decide.optimizing import optimize as optimize
from ._decide.optimum import Confirmation as Confirmation
from ._decide.optimum import Finding as Finding
from ._decide.optimum import Optimum as Optimum
from ._decide.predicting import Prediction as Prediction
from ._decide.predicting import predict as predict
from ._decide.refining import Refinement as Refinement
from ._decide.refining import Step as Step
from ._decide.refining import refine as refine
from ._decide.sensitivity import sensitivity as sensitivity
from ._exchange.exporting import export_runs as export_runs
from ._exchange.importing import Imported as Imported
from ._exchange.importing import import_runs as import_runs
from ._report.page import report as report
from ._report.page import report_html as report_html
from ._service.queueing import Entry as Entry
from ._service.queueing import cancel as cancel
from ._service.queueing import queue as queue
from ._service.queueing import submit as submit
from ._service.serving import serve as serve
from ._store.failures import Failure as Failure
from ._study.check import Check as Check
from ._study.check import check as check
from ._study.init import init as init
from ._study.replay import Replay as Replay
from ._study.run import resume as resume
from ._study.run import run as run
from ._study.status import Status as Status
from ._study.study import Study as Study
from ._study.study import open as open
from ._study.validate import validate as validate
from ._util.errors import CampaignError as CampaignError
from ._util.errors import CampaignWarning as CampaignWarning
from ._util.errors import DamageError as DamageError
from ._util.errors import StoppedError as StoppedError

__version__: str
