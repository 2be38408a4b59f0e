"""`validate`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import emulators
from campaign._cluster.choosing import ClusterOptions
from campaign._emulate.fitting import fitting_cluster
from campaign._emulate.validation import Methods, validate_outputs
from campaign._study.study import StrPath, Study, as_study

if TYPE_CHECKING:
    from distributed import Client


def validate(
    study: Study | StrPath,
    methods: Methods = (),
    *,
    output: str | None = None,
    options: Mapping[str, Any] | None = None,
    folds: int | None = None,
    test: Study | StrPath | None = None,
    refit: bool | None = None,
    threshold: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    client: "Client | None" = None,
) -> dict[str, dict[str, emulators.Validation]]:
    """Measure how well emulation methods predict runs that they were not fitted on.

    This applies `emulators.validate` to a campaign. No saved emulator changes.

    Parameters
    ----------
    study : Study, str or path
        The campaign, its folder or its file.
    methods : str, sequence of str or dict, optional
        A method's name, several names, or `{label: {"method": name, option: value}}`.
        By default, the campaign file's method.
    output : str, optional
        The output to validate. By default, all of them.
    options : dict, optional
        Method options. Each goes to the methods that have it.
    folds : int, optional
        Cross-validate with this many folds. By default, each point is left out in turn.
    test : Study, str or path, optional
        Another campaign with the same inputs, whose runs are predicted instead.
    refit : bool, optional
        Whether to fit again for each point left out, or to use the method's closed form.
        By default only `kernel` is refitted.
    threshold : float, optional
        Also measure the error of the probability that the output is below this value.
    workers : int, optional
        The number of local workers, or the most batch jobs at once.
    scheduler : str, optional
        The address of a running Dask scheduler to use.
    cluster : str or path, optional
        A site file, whose `[cluster]` section replaces the campaign file's.
    client : distributed.Client, optional
        Your own client of a Dask cluster to use. It is left open.

    Returns
    -------
    dict of str to dict of str to emulators.Validation
        The results by output, then by method.

    Examples
    --------
    >>> results = campaign.validate(study, "auto")
    >>> list(results["margin"])
    ['auto']
    """
    study, other = as_study(study), None if test is None else as_study(test)
    with fitting_cluster(study, ClusterOptions(workers, scheduler, cluster, client)) as pool:
        return validate_outputs(
            study, pool, methods, output, options or {}, other, folds, refit, threshold
        )
