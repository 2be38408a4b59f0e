"""`validate`."""

import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import emulators
from campaign._cluster.choosing import ClusterOptions
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.fitting import chosen_method, fitting_cluster, outputs_to_fit, training_data
from campaign._store.layout import Layout
from campaign._store.validity import judged_snapshot
from campaign._study.study import StrPath, Study, as_study
from campaign._util.errors import CampaignError
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_log = logging.getLogger("campaign")
_MANY_REFITS = 200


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
    study, test = as_study(study), None if test is None else as_study(test)
    where, options = ClusterOptions(workers, scheduler, cluster, client), options or {}
    methods = _with_own_options(study, methods, options)
    snapshot = judged_snapshot(Layout(study.folder), study.file)
    results = {}
    with fitting_cluster(study, where) as pool, ClusterExecutor(pool) as executor:
        for name in outputs_to_fit(study, snapshot, output):
            data = training_data(study, snapshot, name)
            held = test and training_data(
                test, judged_snapshot(Layout(test.folder), test.file), data.output
            )
            try:
                # Refuse options that are named like the arguments below.
                names = [method for method, _ in emulators.check_methods(methods, options).values()]
                _log.info("Validating `%s` at %s.", data.output, count(len(data.y), "point"))
                one_by_one = folds is None and test is None and len(data.y) >= _MANY_REFITS
                if one_by_one and ("kernel" in names if refit is None else refit):
                    _log.info("That is a fit for each point; `--folds 10` is much quicker.")
                results[data.output] = emulators.validate(
                    data.x,
                    data.y,
                    methods,
                    folds=folds,
                    test=(held.x, held.y) if held else None,
                    refit=refit,
                    threshold=threshold,
                    bounds=data.bounds,
                    valid=data.valid,
                    inputs=data.inputs,
                    executor=executor,
                    cache=snapshot.layout.cache,
                    **options,
                )
            except emulators.InputError as error:
                on = "" if test is None else f" on {test.folder}"
                message = f"{study.folder}: cannot validate `{data.output}`{on}: {error}"
                raise CampaignError(message) from None
    return results


def _with_own_options(
    study: Study, methods: Methods, given: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The campaign file's method keeps the file's options, unless the caller gives others."""
    own_method, own_options = chosen_method(study)
    kept = {key: value for key, value in own_options.items() if key not in given}
    if not isinstance(methods, Mapping):
        names: Sequence[str] = [methods] if isinstance(methods, str) else methods
        methods = {name: {} for name in names}
    return {
        label: (kept if asked.get("method", label) == own_method else {}) | dict(asked)
        for label, asked in (methods or {own_method: {}}).items()
    }
