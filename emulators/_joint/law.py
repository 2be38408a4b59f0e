"""The predicted distribution of whole runs, at one point or at many."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from emulators._core.curve import Curve
from emulators._core.display import html_table
from emulators._core.errors import InputError, as_numbers, suggestion
from emulators._core.expression import Expression
from emulators._core.knots import Knots, stack
from emulators._core.law import Law
from emulators._core.types import Array
from emulators._joint import observations
from emulators._joint.curve_law import CurveLaw
from emulators._joint.density import log_density
from emulators._joint.model import View
from emulators._joint.runs import check_names

_RUNS, _RUNS_WITH_CURVES = 8192, 2048  # that stand for the law of an expression
_CHUNK = 64  # points whose runs are in memory at once


class JointLaw:
    """The distribution of whole runs at T points. It comes from `JointEmulator.predict`.

    ``law["peak"]`` is the `Law` of one number, just as that output's own emulator gives it, and
    ``law["ill"]`` is the `CurveLaw` of a curve. ``law[3]`` and ``law[:10]`` select points. The law
    of a single point has no T axis.

    Attributes
    ----------
    outputs : tuple of str
        The outputs' names.
    """

    def __init__(
        self,
        view: View,
        outputs: tuple[str, ...],
        x: dict[str, Array],
        laws: Mapping[str, Law],
        *,
        single: bool,
        blur: Array | None = None,
    ) -> None:
        # The columns of `x` and the `laws` keep their T axis; `blur` is (T, numbers).
        self.outputs, self._view, self._x, self._laws = outputs, view, x, laws
        self._single, self._count = single, len(view.u)
        self._blur = np.zeros((self._count, len(laws))) if blur is None else blur

    def __repr__(self) -> str:
        where = "one point" if self._single else f"{self._count:,} points"
        return f"<JointLaw of {', '.join(self.outputs)} at {where}>"

    def _repr_html_(self) -> str:
        first = self if self._single else self[:1]
        rows = [("output", "mean", "std")]
        for name in self.outputs if self._count else ():
            law = first[name]
            rows.append((name, _range_text(law.mean()), _range_text(law.std())))
        return html_table([repr(self).strip("<>") + "; the first" * (not self._single)], rows)

    def __contains__(self, name: object) -> bool:
        return name in self.outputs

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.outputs:
                raise UnknownOutput(
                    f"There is no output {key!r}.{suggestion(key, self.outputs)} The outputs are "
                    f"{', '.join(self.outputs)}; for an expression, use law.of()."
                )
            return self.of(key)
        if self._single:
            raise TypeError("The law of a single point is indexed by the name of an output.")
        single = isinstance(key, int | np.integer)
        return self._at(np.arange(self._count)[[key] if single else key], single=single)

    def to_dataframe(self, quantiles: Any = (0.05, 0.5, 0.95)) -> Any:
        """Summarise the law in a table. This alone needs pandas.

        Parameters
        ----------
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The levels of the quantiles to give.

        Returns
        -------
        pandas.DataFrame
            A row for each output and point, and for each step of a curve. A number's `coordinate`
            is NaN.
        """
        import pandas

        frames = {name: self[name].to_dataframe(quantiles) for name in self.outputs}
        for frame in frames.values():
            if "coordinate" not in frame:
                frame.insert(0, "point", frame.index)
                frame.insert(1, "coordinate", np.nan)
        return pandas.concat(frames, names=["output"]).reset_index(0).reset_index(drop=True)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Any = None,
        *,
        names: Collection[str] | None = None,
    ) -> dict[str, Any]:
        """Draw independent whole runs.

        Parameters
        ----------
        size : int or tuple of int, optional
            How many at each point. By default one, with no axis of its own.
        random_state : int or numpy.random.Generator, optional
            A seed or a generator.
        names : collection of str, optional
            The outputs to draw, which saves time; by default all. A numeric input is repeated for
            each run, so an `Expression`'s names will do.

        Returns
        -------
        dict
            For each number (T, size), and for each curve (T, size, K).
        """
        names = self.outputs if names is None else [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in (*self.outputs, *self._x)]:
            raise InputError(
                f"{unknown[0]!r} in names is no output or numeric input. Choose from "
                f"{', '.join([*self.outputs, *self._x])}."
            )
        return self._random(names, size, random_state)

    def of(self, expression: str | Expression, *, runs: int | None = None) -> Any:
        """The law of a function of the outputs.

        It comes from drawn runs. They are spread evenly and are the same in every call, but cannot
        show a chance below about one in their number.

        Parameters
        ----------
        expression : str or Expression
            Such as ``"max(ill) / peak"``; see `Expression`. It may also name numeric inputs. The
            mean of a condition, such as ``"peak > 60 and day <= 8"``, is its chance.
        runs : int, optional
            How many to draw at each point. By default 8,192, or 2,048 if a curve is used.

        Returns
        -------
        Law or CurveLaw
            A `CurveLaw` if the expression's value is a curve.
        """
        if not isinstance(expression, Expression):
            expression = Expression(expression, [*self.outputs, *self._x])
        known = dict.fromkeys([*self.outputs, *self._x], np.nan)
        if not known.keys() >= set(expression.names):
            expression.evaluate(known)  # says which name is unknown
        if expression.name is not None and expression.name in self._laws:
            return self._numbers[expression.name]
        curves = self._view.model.coordinates
        if runs is not None and (not isinstance(runs, int | np.integer) or runs < 1):
            raise InputError(f"runs must be a whole number of at least 1; got {runs!r}.")
        count = runs or (_RUNS_WITH_CURVES if curves.keys() & expression.names else _RUNS)
        steps = expression.coordinates(curves)
        if steps is None:
            return Law(
                lambda rows: stack(
                    [_knots(expression, each) for each in self._at(rows)._even(expression, count)]
                ),
                np.arange(self._count),
                single=self._single,
                whole=expression.is_condition,
            )
        return CurveLaw(
            steps,
            lambda: self._even(expression, count),
            lambda size, seed: self._value(expression, self._random(expression.names, size, seed)),
            single=self._single,
        )

    def logpdf(
        self,
        observed: Mapping[str, Any],
        noise: Mapping[str, Any] | None = None,
        *,
        tempered: bool = False,
    ) -> Any:
        """The log density of observed values of any of the outputs.

        A whole number or an atom counts by its probability. For one number alone it is that of the
        number's own law. For curves it is a smooth approximation to the law of the drawn runs.

        Parameters
        ----------
        observed : mapping
            A value for each number, and K values or a `Curve` on any coordinates for each curve.
            NaN marks a gap. S observations add a first axis (S,), or (T, S) to differ by point.
        noise : mapping, optional
            For some of the outputs, the standard deviation of a normal error of measurement. For a
            curve it may have one value for each observed step.
        tempered : bool, default False
            For inferring the inputs. The approximation's small errors add up over many steps, and
            make a posterior too narrow. This raises the curves' density to the power, at most 1,
            that best recovered the inputs of held-out runs. The result is then a log likelihood,
            and no longer sums to one over the observations.

        Returns
        -------
        ndarray or float
            (T,), or (T, S) for S observations.
        """
        model, count = self._view.model, self._count
        check_names("observed", observed, list(self.outputs))
        check_names("noise", noise or {}, list(observed))
        places, values = {}, {}
        for name, value in observed.items():
            if name in model.coordinates:
                places[name], values[name] = observations.on_steps(
                    name, value, model.coordinates[name]
                )
            else:
                values[name] = as_numbers(f"The observed {name!r}", value)[..., None]
        shape = self._observed_shape(values)
        flat = (count, int(np.prod(shape)) if self._single else shape[-1] if shape else 1)
        numbers, curves, total = {}, {}, np.zeros(count * flat[1])
        for name, value in values.items():
            size = _checked_noise(name, (noise or {}).get(name, 0.0), value.shape[-1])
            pairs = np.broadcast_to(value, (*(shape if self._single else flat), value.shape[-1]))
            if name in places:
                pairs = pairs.reshape(len(total), value.shape[-1])
                curves[name], logs = observations.seen_curve(
                    model.rules[name], places[name], pairs, size
                )
                total += logs
            else:
                numbers[name] = observations.seen_number(
                    self._laws[name], pairs.reshape(flat), size.item()
                )
        points = np.repeat(np.arange(count), flat[1])
        total += log_density(self._view, points, numbers, curves, model.overlap * tempered)
        return total.reshape(shape if self._single else (count, *shape[-1:]))[()]

    def _observed_shape(self, values: dict[str, Array]) -> tuple[int, ...]:
        if not values:
            raise InputError('observed must hold at least one output, as {"peak": 70}.')
        if any(np.isinf(value).any() for value in values.values()):
            raise InputError("Observed values must be finite. Mark a gap with NaN.")
        try:
            shape = np.broadcast_shapes(*(value.shape[:-1] for value in values.values()))
            if self._single or shape[:-1] in ((), (1,), (self._count,)):
                return shape
        except ValueError:
            pass
        got = ", ".join(f"{name} {value.shape[:-1]}" for name, value in values.items())
        raise InputError(
            f"The outputs must have one observation each, or (S,), or (T, S); got {got}."
        )

    @cached_property
    def _numbers(self) -> Mapping[str, Law]:
        return {name: law[0] for name, law in self._laws.items()} if self._single else self._laws

    def _at(self, rows: Array, *, single: bool = False) -> "JointLaw":
        if single == self._single and np.array_equal(rows, np.arange(self._count)):
            return self
        x = {name: column[rows] for name, column in self._x.items()}
        laws = {name: law[rows] for name, law in self._laws.items()}
        return JointLaw(
            self._view.take(rows), self.outputs, x, laws, single=single, blur=self._blur[rows]
        )

    def _draw(
        self,
        names: Collection[str],
        count: int,
        source: Callable[[], tuple[Array, np.random.Generator]],
    ) -> dict[str, Array]:
        """`count` runs at each point, (T, count, ...), picked and scattered by `source`."""
        steps = {name: c.shape for name, c in self._view.model.coordinates.items()}
        drawn = {
            n: np.empty((self._count, count, *steps.get(n, ()))) for n in self.outputs if n in names
        }
        for t in range(self._count):
            picks, rng = source()
            for name, values in self._view.draw(t, names, picks, self._blur[t], rng):
                drawn[name][t] = values
        drawn |= {name: law.ppf(drawn[name]) for name, law in self._laws.items() if name in drawn}
        inputs = [name for name in names if name not in drawn]
        return drawn | {n: np.repeat(self._x[n][:, None], count, axis=1) for n in inputs}

    def _random(self, names: Collection[str], size: Any, random_state: Any) -> dict[str, Any]:
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31, size=4)
        rng = np.random.default_rng(random_state)
        shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise InputError(f"size must be a whole number of at least 0; got {size!r}.")
        count, shape = int(np.prod(shape)), shape if self._single else (self._count, *shape)
        drawn = self._draw(names, count, lambda: (rng.random(count), rng))
        return {name: runs.reshape((*shape, *runs.shape[2:]))[()] for name, runs in drawn.items()}

    def _even(self, expression: Expression, count: int) -> Iterator[Array]:
        """At each point, the expression's values in `count` evenly spread runs."""
        has_curves = any(name in self._view.model.coordinates for name in expression.names)
        step, picks = 1 if has_curves else _CHUNK, (np.arange(count) + 0.5) / count
        for start in range(0, self._count, step):
            part = self._at(np.arange(start, min(start + step, self._count)), single=self._single)
            drawn = part._draw(expression.names, count, lambda: (picks, np.random.default_rng(0)))
            values = self._value(expression, drawn)
            yield from np.broadcast_to(values, (part._count, count, *values.shape[2:]))

    def _value(self, expression: Expression, drawn: dict[str, Array]) -> Array:
        steps = self._view.model.coordinates
        value = expression.evaluate(
            {n: Curve(steps[n], v) if n in steps else v for n, v in drawn.items()}
        )
        return value.values if isinstance(value, Curve) else np.asarray(value)


class UnknownOutput(InputError, KeyError):
    """A joint law was indexed by a name that it does not have."""

    __str__ = InputError.__str__


def _knots(expression: Expression, runs: Array) -> Knots:
    """The law of a sample: in steps for whole numbers, or else joined by lines."""
    values = np.sort(runs[np.isfinite(runs)])
    if len(values) < len(runs):
        message = (
            f"`{expression}` is undefined or infinite in {'some' if len(values) else 'all'} runs"
        )
        if not len(values):
            raise InputError(f"{message} at a point. Guard it with where(condition, a, b).")
        warnings.warn(f"{message}, which are left out.", RuntimeWarning, stacklevel=2)
    if (values == np.rint(values)).all():
        values, counts = np.unique(values, return_counts=True)
        return Knots(
            np.repeat(np.append(0, counts.cumsum() / counts.sum()), 2)[1:-1], np.repeat(values, 2)
        )
    levels = (np.arange(len(values)) + 0.5) / len(values)
    return Knots(np.concatenate([[0], levels, [1]]), np.pad(values, 1, mode="edge"))


def _range_text(values: Any) -> str:
    """A number, or the least and the most along a curve."""
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (np.min(values), np.max(values))))


def _checked_noise(name: str, noise: Any, steps: int) -> Array:
    size = as_numbers(f"The noise of {name!r}", noise)
    if size.shape not in ((), (steps,)) or not ((size >= 0) & (size < np.inf)).all():
        raise InputError(
            f"The noise of {name!r} must be a standard deviation of at least 0, or for a curve one "
            f"for each observed step; got {noise!r}."
        )
    return size
