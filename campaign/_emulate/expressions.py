"""An emulator of one expression, fitted to its value in each run as if it were an output."""

from dataclasses import replace

import numpy as np

from campaign._cluster.base import Cluster
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.current import TRUE_ABOVE, StudyPaths, curve_fault
from campaign._emulate.fitting import chosen_method, data_of, fit_data, fit_outputs
from campaign._store.entries import Entries
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot
from campaign._store.validity import judged_snapshot
from campaign._util.errors import CampaignError
from emulators import Curve, Emulator, InputError


def entries_of(snapshot: Snapshot, text: str) -> Entries:
    """The runs that have a value of an output or an expression that is no curve."""
    if text in snapshot.curves:
        raise CampaignError(curve_fault(text))
    if text in snapshot.outputs:
        return snapshot.entries(text)
    try:
        values = snapshot.evaluate(snapshot.expression(text))
    except InputError as error:
        raise CampaignError(str(error)) from None
    if isinstance(values, Curve):
        raise CampaignError(curve_fault(text))
    point, replicate = np.nonzero(~np.isnan(values))
    return Entries(point, replicate, values[point, replicate])


def fit_subject(study: StudyPaths, cluster: Cluster, text: str) -> Emulator:
    """Fit an output or an expression. Only an output's emulator is saved.

    A condition is fitted by its margin, which also tells how near each run came to failing it.
    """
    snapshot = judged_snapshot(Layout(study.folder), study.file)
    if text in snapshot.outputs:
        return fit_outputs(study, cluster, text)[text]
    found, expression = entries_of(snapshot, text), snapshot.expression(text)
    if expression.is_condition:
        margins = expression.margin(snapshot.named_values(expression.names))
        found = replace(found, values=TRUE_ABOVE + margins[found.point, found.replicate])
    data = data_of(study, snapshot, text, found)
    with ClusterExecutor(cluster) as executor:
        return fit_data(study, snapshot, data, *chosen_method(study), executor)
