"""How well methods predict a campaign's runs that they were not fitted on."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import emulators
from campaign._cluster.base import Cluster
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.current import StudyPaths
from campaign._emulate.fitting import chosen_method, training_data
from campaign._store.layout import Layout
from campaign._store.snapshot import Snapshot
from campaign._util.errors import CampaignError
from campaign._util.words import count

Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_log = logging.getLogger("campaign")
_MANY_REFITS = 200


def validate_outputs(
    study: StudyPaths,
    cluster: Cluster,
    methods: Methods,
    output: str | None,
    options: Mapping[str, Any],
    test: StudyPaths | None,
    folds: int | None,
    refit: bool | None,
    threshold: float | None,
) -> dict[str, dict[str, emulators.Validation]]:
    """The results by output, then by method. `campaign.validate` explains the arguments."""
    methods = _with_own_options(study, methods, options)
    snapshot = Snapshot(Layout(study.folder))
    results = {}
    with ClusterExecutor(cluster) as executor:
        for name in [output] if output or not snapshot.outputs else [*snapshot.outputs]:
            data = training_data(study, snapshot, name)
            test_data = None
            if test is not None:
                test_data = training_data(test, Snapshot(Layout(test.folder)), data.output)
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
                    test=None if test_data is None else (test_data.x, test_data.y),
                    refit=refit,
                    threshold=threshold,
                    bounds=data.bounds,
                    inputs=data.inputs,
                    executor=executor,
                    cache=snapshot.layout.cache,
                    **options,
                )
            except emulators.InputError as error:
                where = "" if test is None else f" on {test.folder}"
                message = f"{study.folder}: cannot validate `{data.output}`{where}: {error}"
                raise CampaignError(message) from None
    return results


def _with_own_options(
    study: StudyPaths, methods: Methods, given: Mapping[str, Any]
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
