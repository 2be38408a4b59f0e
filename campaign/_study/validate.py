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
    """`emulators.validate` on one output or all: the results by output, then by method.

    With no `methods`, it is the campaign file's. Each of `options` goes to the methods that have
    it. `test` is another campaign with the same inputs. No saved emulator changes.
    """
    study, other = as_study(study), None if test is None else as_study(test)
    with fitting_cluster(study, ClusterOptions(workers, scheduler, cluster, client)) as pool:
        return validate_outputs(
            study, pool, methods, output, options or {}, other, folds, refit, threshold
        )
