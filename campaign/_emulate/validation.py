"""How well methods predict a campaign's runs that they were not fitted on."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import emulators
from campaign._cluster.executor import ClusterExecutor
from campaign._emulate.fitting import chosen_method, fitting_cluster, training_data
from campaign._study import study as _study
from campaign._study.study import Study
from campaign._util.errors import CampaignError
from campaign._util.words import count

if TYPE_CHECKING:
    from distributed import Client

Methods = str | Sequence[str] | Mapping[str, Mapping[str, Any]]

_log = logging.getLogger("campaign")
_MANY_REFITS = 200


def validate(
    study: Study | str | os.PathLike[str],
    methods: Methods = (),
    *,
    output: str | None = None,
    options: Mapping[str, Any] | None = None,
    folds: int | None = None,
    test: Study | str | os.PathLike[str] | None = None,
    refit: bool | None = None,
    threshold: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
) -> dict[str, dict[str, emulators.Validation]]:
    """`emulators.validate` on one output or all: the results by output, then by method.

    With no `methods`, it is the campaign file's. Each of `options` goes to the methods that have
    it. `test` is another campaign with the same inputs. No saved emulator changes.
    """
    study, options = _opened(study), dict(options or {})
    methods = _with_own_options(study, methods, options)
    snapshot = study._snapshot()
    other = None if test is None else _opened(test)
    results = {}
    with (
        fitting_cluster(study, workers, scheduler, cluster, client) as pool,
        ClusterExecutor(pool) as executor,
    ):
        for name in [output] if output or not snapshot.outputs else [*snapshot.outputs]:
            data = training_data(study, snapshot, name)
            fresh = None if other is None else training_data(other, other._snapshot(), data.output)
            try:
                # An option must not stand in for an argument below.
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
                    test=None if fresh is None else (fresh.x, fresh.y),
                    refit=refit,
                    threshold=threshold,
                    bounds=data.bounds,
                    inputs=data.inputs,
                    executor=executor,
                    cache=study._layout.cache,
                    **options,
                )
            except emulators.InputError as error:
                where = "" if other is None else f" on {other.folder}"
                message = f"{study.folder}: cannot validate `{data.output}`{where}: {error}"
                raise CampaignError(message) from None
    return results


def _opened(study: Study | str | os.PathLike[str]) -> Study:
    return study if isinstance(study, Study) else _study.open(study)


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
