"""`predict`: quantities of the outputs at points that were never run."""

import logging
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from campaign._decide.quantities import (
    USUAL_QUANTILES,
    Quantity,
    evaluate,
    past_reach,
    quantities_of,
)
from campaign._decide.sources import Source, given_emulator, numeric_inputs, open_source
from campaign._decide.whole_runs import as_curve, emulator_in
from campaign._spec.derived import curves_among
from campaign._store.definitions import declared_outputs
from campaign._store.layout import Layout
from campaign._study.study import Study
from campaign._tables.cells import parse_number
from campaign._tables.names import as_choice, matches
from campaign._util.errors import CampaignError
from campaign._util.tabular import Tabular, with_ends
from campaign._util.words import suggest
from emulators import Emulator, ExtrapolationWarning, Input


@dataclass(frozen=True)
class Prediction(Tabular):
    """What `predict` returns for one output, at T points.

    Attributes
    ----------
    output : str
        The output's name, or the expression.
    inputs : dict of str to list
        Each input's value at the T points.
    values : dict of str to ndarray
        Each quantity's T values, by names such as ``"mean"``, ``"q0.99"`` and ``"below:0"``.
        Those of a curve have shape (T, K). A condition has only ``"mean"``, its chance.
    bands : dict of str to ndarray
        Each quantity's 90% band for the emulator's own error, with shape (T, 2). It is empty for
        a table of points, for a curve, and with `widen`.
    law : emulators.Law
        The predicted distribution at the T points.
    quantities : tuple
        What was asked for, in the order of `values`. Each has a `key` there and a readable `label`.
    along : str or None
        What a curve runs along. Its `law` is an `emulators.CurveLaw`, which has the `coordinates`.
    """

    output: str
    inputs: dict[str, list[Any]]
    values: dict[str, NDArray[np.float64]]
    bands: dict[str, NDArray[np.float64]]
    law: Any
    quantities: tuple[Quantity, ...] = field(repr=False)
    along: str | None = None

    def _columns(self) -> dict[str, Any]:
        """A row for each point, or for each step of a curve at each point."""
        steps = self.law.coordinates if self.along else np.zeros(1)
        columns: dict[str, Any] = {n: np.repeat(v, len(steps)) for n, v in self.inputs.items()}
        if self.along:
            columns[self.along] = np.tile(steps, len(next(iter(self.inputs.values()))))
        for key, values in self.values.items():
            name = f"{self.output}:{key}" if key in columns else key
            has_band = key in self.bands
            columns |= (
                with_ends(name, values, self.bands[key]) if has_band else {name: values.ravel()}
            )
        return columns

    def _remarks(self) -> list[str]:
        return [f"Prediction of {self.output}" + ", with 90% bands" * bool(self.bands)]


def predict(
    study: Source,
    at: Mapping[str, Any] | None = None,
    *,
    points: str | os.PathLike[str] | None = None,
    of: str | Sequence[str] = (),
    quantiles: Sequence[float] = (),
    below: Sequence[float] = (),
    above: Sequence[float] = (),
    output: str | None = None,
    widen: bool = False,
    decimal: Literal["point", "comma"] | None = None,
) -> dict[str, Prediction]:
    """Predict the outputs' means, quantiles and probabilities, without running the simulator.

    The mean and the standard deviation are always given. If nothing else is asked for, so are the
    5%, 50% and 95% quantiles.

    Parameters
    ----------
    study : Study, Emulator, dict of Emulator, or path
        A fitted study or its path; an emulator or its file; or emulators by output.
    at : dict, optional
        One point: a value for each input. Give either this or `points`.
    points : path, optional
        A table with a column for each input and a row for each point.
    of : str or sequence of str, optional
        Quantities, such as ``"cvar0.99"``, ``"max(ill):q0.9"`` or ``"peak > 60 and day <= 8"``. One
        that names no output applies to all. If each one does, the other outputs are left out.
        Expressions and curves come from `Study.joint`.
    quantiles : sequence of float, optional
        Levels from 0 to 1.
    below, above : sequence of float, optional
        Thresholds y, for P(output ≤ y) and P(output > y).
    output : str, optional
        Predict this output only.
    widen : bool, default False
        Include the emulator's own error in the distribution, in place of the bands.
    decimal : {"point", "comma"}, optional
        The decimal mark in `points`. By default it is detected.

    Returns
    -------
    dict of str to Prediction
        The prediction of each output or expression.

    Raises
    ------
    CampaignError
        If a point or a quantity is invalid, or an output has no emulator yet.

    Examples
    --------
    >>> at = {"width": 30, "span": 450}
    >>> margin = campaign.predict(study, at, of=["q0.01", "between:250:300"])["margin"]
    >>> list(margin.values)
    ['mean', 'std', 'q0.01', 'between:250:300']
    >>> margin.values["mean"].round(-1)
    array([290.])
    """
    texts = [of] if isinstance(of, str) else of
    if not (len(quantiles) or len(below) or len(above) or texts):
        quantiles = USUAL_QUANTILES
    opened = open_source(study, output or "y")
    outputs = opened.outputs if isinstance(opened, Study) else list(opened)
    if type(opened) is dict and output not in (None, *outputs):
        emulated = ", ".join(f"`{name}`" for name in outputs)
        raise CampaignError(f"The emulator is of {emulated}, not `{output}`. Remove --output.")
    if isinstance(opened, Study) and not outputs:
        opened.emulator(output)  # raises, and says why there is no output yet
    names = [output] if output else outputs
    numeric = numeric_inputs(opened)
    parsed = [
        Quantity.parse(text, outputs, name, numeric) for name in names for text in texts or ["mean"]
    ]
    sources = _emulators(opened, {quantity.output: None for quantity in parsed})
    fitted = {quantity.subject: sources[quantity.output] for quantity in parsed}
    inputs = next(iter(fitted.values())).inputs
    if (points is None) == (not at):
        example = " ".join(f"--at {name}=…" for name in inputs)
        raise CampaignError(f"Say where to predict: either {example}, or --points FILE.")
    x = _read_points(inputs, Path(points), decimal) if points else _read_point(inputs, at or {})

    def prediction(name: str, emulator: Emulator) -> Prediction:
        asked = quantities_of(name, quantiles, below, above, parsed)
        keys, law = [quantity.key for quantity in asked], emulator.predict(x, widen=widen)
        table = evaluate(asked, law)
        values, bands = dict(zip(keys, table.swapaxes(0, 1), strict=True)), {}
        if rare := past_reach(asked, table, emulator):
            message = (
                f"Past the reach of the runs of `{name}`, which show no chance under "
                f"{emulator.info['rarest_chance']:.1g}: {', '.join(rare)}. Such an answer rests "
                "on the shape of the tail: go by its band. A chance of 0 or 1 is no proof."
            )
            warnings.warn(message, ExtrapolationWarning, stacklevel=4)
        curve = as_curve(emulator)
        if not points and not widen and not curve:
            ends = np.stack(emulator.band(x, lambda drawn: evaluate(asked, drawn).T), axis=-1)
            bands = dict(zip(keys, ends, strict=True))
        return Prediction(name, x, values, bands, law, asked, curve.along if curve else None)

    return {name: prediction(name, emulator) for name, emulator in fitted.items()}


def _emulators(
    source: Study | Mapping[str, Emulator], texts: Collection[str]
) -> dict[str, Emulator]:
    if not isinstance(source, Study):
        return {text: given_emulator(source, text) for text in texts}
    curves = curves_among(declared_outputs(Layout(source.folder), source.file))
    own = set(source.outputs) - curves.keys()
    joint = None if own.issuperset(texts) else source.joint()
    return {
        text: emulator_in(joint, text) if joint and text not in own else source.emulator(text)
        for text in texts
    }


def middle(emulator: Emulator) -> dict[str, Any]:
    """Return a point in the middle of the inputs' ranges, rounded for display."""
    point: dict[str, Any] = {}
    for name, kind in emulator.inputs.items():
        centre = (kind.low * kind.high) ** 0.5 if kind.log else (kind.low + kind.high) / 2
        short = float(f"{centre:.3g}")
        if kind.choices:
            point[name] = kind.choices[0]
        elif kind.integer:
            point[name] = round(centre)
        else:
            point[name] = short if kind.low <= short <= kind.high else centre
    return point


def _labels(kind: Input) -> list[str]:
    return [choice for choice in kind.choices if isinstance(choice, str)]


def _read_point(inputs: Mapping[str, Input], at: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Match names as a table's columns are matched, and read values that are given as text."""
    point: dict[str, list[Any]] = {}
    names = list(inputs)
    for given, value in at.items():
        if len(found := matches(given, names)) != 1:
            raise CampaignError(f"--at: there is no input `{given}`. {suggest(given, names)}")
        if (name := names[found[0]]) in point:
            raise CampaignError(f"--at gives `{name}` twice. Remove one.")
        try:
            labels, text = _labels(inputs[name]), str(value)
            point[name] = [as_choice(text, labels) if labels else parse_number(text)]
        except ValueError:
            cure = "Give one number, such as 1.5e-3, and repeat --at for each input."
            raise CampaignError(f"--at {name}: {value!r} is not a number. {cure}") from None
    if missing := [name for name in names if name not in point]:
        raise CampaignError(f"An input is missing. Add {' '.join(f'--at {n}=…' for n in missing)}.")
    return {name: point[name] for name in names}


def _read_points(
    inputs: Mapping[str, Input], path: Path, decimal: Literal["point", "comma"] | None
) -> dict[str, list[Any]]:
    from campaign._tables.table import read_table

    table = read_table(path, expect=list(inputs), decimal=decimal)
    table.load(inputs)
    if not len(table):
        raise CampaignError(f"{path} has no rows. Add one for each point.")
    for note in table.notes:
        logging.getLogger("campaign").warning("%s: %s", path, note)
    columns = {}
    for name, kind in inputs.items():
        labels = _labels(kind)
        column = table.texts(name, labels) if labels else table.numbers(name)
        valid = np.isin(column, kind.choices) if kind.choices else np.isfinite(column)
        if not valid.all():
            wanted = f"one of {list(kind.choices)}" if kind.choices else "a number"
            raise CampaignError(
                f"{table.place(int(valid.argmin()), name)}: must be {wanted}. Correct it."
            )
        whole = kind.integer or (kind.choices and isinstance(kind.choices[0], int))
        columns[name] = [int(v) if whole and v.is_integer() else v for v in column.tolist()]
    return columns
