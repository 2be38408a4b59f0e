"""Answer requests that need whole runs: curves, expressions, several outputs, and drawn runs."""

import functools
import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from fastapi import HTTPException
from pydantic import BaseModel, ConfigDict, Field

from campaign._decide.quantities import FAN_LEVELS, Quantity, quantities_of
from campaign._decide.sources import numeric_inputs
from campaign._decide.whole_runs import emulator_in
from campaign._emulate.fitting import local_cluster
from campaign._emulate.joint import current_joint, saved_joint
from campaign._service import predicting
from campaign._service.catalogue import current_emulator, emulator_files, file_version
from campaign._service.predicting import Point, Query
from campaign._store.layout import Layout
from campaign._store.lease import current_holder
from campaign._study.study import Study
from campaign._util.errors import CampaignError
from emulators import Emulator, InputError, JointEmulator

if TYPE_CHECKING:
    from campaign.plots._view import View

MAX_POINTS, MAX_SUBJECTS = 200, 10  # each takes thousands of drawn runs
_FAN_RUNS, _MOST_CURVES, _MOST_STEPS = 400, 8, 400
_SAME = 1e-3  # of an input's range

_fitting = threading.Lock()


class DrawQuery(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    at: Point = Field(description="A value for each input, by name.")
    runs: Annotated[int, Field(ge=1, le=2000)] = 300


@dataclass(frozen=True)
class Draws:
    """Runs by output: all of a number's, and the first 8 of a curve's, at up to 400 steps.

    `fans` has each curve's 5, 25, 50, 75 and 95% quantiles. `real` are the runs of the design point
    `nearest` to the inputs. If those are that very point, they are `held_out` of what is drawn.
    """

    drawn: dict[str, list[Any]]
    real: dict[str, list[Any]]
    fans: dict[str, list[list[float]]]
    coordinates: dict[str, list[float]]
    along: dict[str, str]
    nearest: dict[str, Any]
    held_out: bool
    outside: list[str]


def is_plain(layout: Layout, query: Query) -> bool:
    """Whether one output's saved emulator answers all of it."""
    files = emulator_files(layout)
    output = query.output or (next(iter(files)) if len(files) == 1 else None)
    if output is None and files and not query.of:
        return True  # which asks for one of their names
    if output not in files:
        return not files and not layout.joint.exists()  # then there is no emulator yet
    try:
        parsed = [Quantity.parse(text, [output]) for text in query.of]
    except CampaignError:
        return False
    return all(quantity.subject == output for quantity in parsed)


def answer(layout: Layout, query: Query) -> dict[str, Any]:
    """The answers of `output`, or else of the first quantity's, and others under their texts."""
    study = Study(layout.root)
    outputs, inputs = study.outputs, numeric_inputs(study)

    def parse(field: str, text: str) -> Quantity:
        try:
            return Quantity.parse(text, outputs, query.output, inputs)
        except CampaignError as error:
            is_name = field == "output" and query.output is not None
            unknown = f"there is no emulator of {query.output!r:.80}. " * is_name
            raise HTTPException(422, f"{field}: {unknown}{error}"[:2000]) from None

    named = [parse("output", "mean")] if query.output or not query.of else []
    parsed = [parse("of", text) for text in query.of]
    main = [*named, *parsed][0]
    subjects = {quantity.subject: quantity.output for quantity in [main, *parsed]}
    if len(subjects) > MAX_SUBJECTS:
        raise HTTPException(422, f"of: the limit is {MAX_SUBJECTS} outputs and expressions.")
    usual = query.quantiles, query.below, query.above
    asked = quantities_of(main.subject, *usual, [main, *parsed])
    fitted = {subject: _emulator(layout, text, query) for subject, text in subjects.items()}
    answers = {"output": main.subject, **predicting.answer(fitted[main.subject], query, asked)}
    for subject, emulator in fitted.items():
        own = tuple(dict.fromkeys(q for q in parsed if q.subject == subject))
        found = answers
        if subject != main.subject:
            found = predicting.answer(emulator, query.model_copy(update={"density": False}), own)
        for quantity in own:
            answers[str(quantity)] = found[quantity.key]
            if "band" in found:
                answers.setdefault("band", {})[str(quantity)] = found["band"][quantity.key]
    keys = [q.key if q.subject == main.subject else str(q) for q in parsed]
    return answers | {"quantities": predicting.describe(parsed, keys)}


def _emulator(layout: Layout, text: str, query: Query) -> Emulator:
    if text in emulator_files(layout):
        return current_emulator(layout, text)[1]
    if len(query.points or ()) > MAX_POINTS:
        raise HTTPException(422, f"points: for a curve or an expression the limit is {MAX_POINTS}.")
    joint = joint_of(layout)
    try:
        return emulator_in(joint, text)
    except CampaignError as error:
        raise HTTPException(422, f"of: {error}"[:2000]) from None


def joint_of(layout: Layout) -> JointEmulator:
    """Fitted here on first use. While runs come in, the saved one stands."""
    with _fitting:
        return _joint(layout, *map(file_version, (layout.joint, layout.manifest, layout.tally)))


@functools.lru_cache(maxsize=8)
def _joint(layout: Layout, *versions: object) -> JointEmulator:
    if current_holder(layout.lease) and (saved := saved_joint(layout)):
        return saved
    with local_cluster(layout.root) as cluster:
        return current_joint(Study(layout.root), cluster)


@functools.lru_cache(maxsize=2)
def _view(layout: Layout, joint: JointEmulator) -> "View":
    from campaign.plots._view import view_of  # Matplotlib is slow to import

    view = view_of(Study(layout.root))
    view.joint_emulator = joint
    return view


def draw(layout: Layout, query: DrawQuery) -> Draws:
    joint = joint_of(layout)
    view = _view(layout, joint)
    try:
        outside = joint.outside(query.at)
    except InputError as error:
        raise HTTPException(422, str(error)[:2000]) from None
    point = view.nearest_point(query.at)
    nearest = view.snapshot.plan.point(point)
    held_out = all(
        np.ptp(kind.encode(np.array([nearest[name], query.at[name]])), axis=0).max(initial=0)
        < _SAME
        for name, kind in joint.inputs.items()
    )
    law = joint.held_out(nearest) if held_out else joint.predict(query.at)
    drawn = law.rvs(max(query.runs, _FAN_RUNS), random_state=0)
    steps = {
        name: np.unique(np.linspace(0, len(own) - 1, _MOST_STEPS).round().astype(int))
        for name, own in joint.coordinates.items()
    }

    def listed(runs: dict[str, Any]) -> dict[str, list[Any]]:
        return {
            name: (values[:_MOST_CURVES, steps[name]] if name in steps else values)[
                : query.runs
            ].tolist()
            for name, values in runs.items()
        }

    return Draws(
        listed(drawn),
        listed(view.whole_runs(point)),
        {n: np.quantile(drawn[n][:, at], FAN_LEVELS, axis=0).tolist() for n, at in steps.items()},
        {name: joint.coordinates[name][at].tolist() for name, at in steps.items()},
        joint.info["along"],
        nearest,
        held_out,
        list(outside),
    )
