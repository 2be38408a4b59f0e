"""The emulators behind a decision, and the points that the decision may choose from."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

import emulators
from campaign._cluster.choosing import ClusterOptions
from campaign._decide.domain import Domain, Flags, avoiding_failures
from campaign._decide.quantities import Quantity
from campaign._decide.sources import Source, given_emulator, numeric_inputs, open_source
from campaign._decide.whole_runs import ExpressionEmulator, as_curve
from campaign._emulate.current import choose_output, curve_fault
from campaign._emulate.expressions import fit_subject
from campaign._emulate.fitting import fitting_cluster
from campaign._plan.planning import feasible
from campaign._plan.space import Columns
from campaign._spec.derived import coordinate_of, curves_among
from campaign._spec.reading import Spec
from campaign._store.definitions import declared_outputs
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._store.results import DONE, FAILED
from campaign._store.validity import judged_snapshot
from campaign._study.study import Study, spec_of
from campaign._usercode import isolated, load
from campaign._util.errors import CampaignError, CampaignWarning
from emulators import Emulator, Expression, InputError


@dataclass(frozen=True)
class Surrogates:
    """Emulators that are either `given` by output, or belong to a `study`.

    `spec` is the campaign's definition. Imported runs and bare emulators have none.
    """

    given: Mapping[str, Emulator]
    study: Study | None = None
    spec: Spec | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        source = open_source(source)
        if not isinstance(source, Study):
            return cls(source)
        is_defined = source.file or read_manifest(Layout(source.folder)).source is not None
        return cls({}, source, spec_of(source) if is_defined else None)

    @property
    def outputs(self) -> list[str]:
        if self.study is None:
            return list(self.given)
        return self.study.outputs or [choose_output(self.study.folder, [], None)]

    @property
    def numeric_inputs(self) -> list[str]:
        return numeric_inputs(self.study or self.given)

    def quantity(self, text: str, output: str | None, *, or_input: bool = False) -> Quantity:
        return Quantity.parse(text, self.outputs, output, self.numeric_inputs, or_input=or_input)

    def curve(self, text: str) -> ExpressionEmulator | None:
        """The emulator of an output or an expression, if its value is a curve."""
        if self.study is None:
            return as_curve(given_emulator(self.given, text))
        curves = curves_among(declared_outputs(Layout(self.study.folder), self.study.file))
        try:
            along = coordinate_of(Expression(text, [*self.outputs, *self.numeric_inputs]), curves)
        except InputError as error:
            raise CampaignError(str(error)) from None
        return ExpressionEmulator(self.study.joint(), text) if along else None

    @property
    def is_constrained(self) -> bool:
        """Whether the design has a constraint now, or had one when the runs were planned."""
        if self.study is None:
            return any("constraint" in emulator.info for emulator in self.given.values())
        declared = self.spec and self.spec.sections.design.constraint
        return bool(declared or read_manifest(Layout(self.study.folder)).constraint)

    @property
    def constraint(self) -> Callable[[Columns], Flags] | None:
        """The test of which points the design's constraint allows, if there is one to apply."""
        if self.spec is None or not self.spec.sections.design.constraint:
            return None
        return partial(feasible, self.spec)

    def emulators(self, outputs: Iterable[str]) -> dict[str, Emulator]:
        """Return the outputs' current emulators, and fit any that is missing or an expression."""
        return {output: self._emulator(output) for output in dict.fromkeys(outputs)}

    def ranges(self, fitted: Mapping[str, Emulator]) -> Domain:
        """Return the part of the declared ranges that every emulator covers."""
        domain, *others = (Domain(emulator.inputs) for emulator in fitted.values())
        for other in others:
            domain = domain.within(other.inputs)
        if self.spec is None:
            return domain
        if self.spec.sections.inputs.keys() != domain.inputs.keys():
            known = ", ".join(domain.inputs)
            raise self.spec.error("[inputs]", f"they changed: the runs have {known}. Undo that.")
        for name, kind in self.spec.sections.inputs.items():
            if lacking := [c for c in kind.choices if c not in domain.inputs[name].choices]:
                message = f"No good run has `{name}` in {lacking}, so that is left out."
                warnings.warn(
                    f"{message} Add points under [design].", CampaignWarning, stacklevel=1
                )
        return domain.within(self.spec.sections.inputs)

    def runnable(self, fitted: Mapping[str, Emulator]) -> Domain:
        """Return the ranges without what the constraint forbids, and without where runs fail."""
        domain = self.ranges(fitted)
        if constraint := self.constraint:
            domain = domain.obeying(constraint)
        if self.study is None:
            return domain
        snapshot = judged_snapshot(Layout(self.study.folder), self.study.file)
        status = snapshot.outcomes.status
        done, failed = (np.sum(status == state, axis=1) for state in (DONE, FAILED))
        inputs = next(iter(fitted.values())).inputs
        with warnings.catch_warnings(action="ignore", category=emulators.ExtrapolationWarning):
            return avoiding_failures(domain, inputs, snapshot.plan.columns, done, failed)

    @contextlib.contextmanager
    def constraint_imported(self) -> Iterator[None]:
        """Import the constraint's module once, not at each of a search's hundreds of steps."""
        reference = self.spec and self.spec.sections.design.constraint
        if not self.spec or not reference or self.spec.callable("constraint"):
            yield
            return
        with isolated(self.spec.base):
            load(reference, self.spec.base, f"{self.spec.path}: [design] constraint")
            yield

    def _emulator(self, output: str) -> Emulator:
        if self.study is None:
            if as_curve(emulator := given_emulator(self.given, output)):
                raise CampaignError(curve_fault(output))
            return emulator
        if output in self.outputs and Layout(self.study.folder).emulator(output).is_file():
            return self.study.emulator(output)
        with fitting_cluster(self.study, ClusterOptions()) as cluster:
            return fit_subject(self.study, cluster, output)
