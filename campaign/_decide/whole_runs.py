"""An expression of a joint emulator's outputs, which answers as the emulator of one output does."""

from collections.abc import Callable, Iterator
from typing import Any, cast

from campaign._util.errors import CampaignError
from emulators import Emulator, Expression, InputError, JointEmulator

RAREST_CHANCE = 0.002  # a few of the runs that stand for an expression's law


class ExpressionEmulator:
    """Its laws are `CurveLaw`s if it has `coordinates`."""

    def __init__(self, joint: JointEmulator, text: str) -> None:
        self.joint, self.inputs, self.outside = joint, joint.inputs, joint.outside
        numeric = [n for n, kind in joint.inputs.items() if str not in map(type, kind.choices)]
        try:
            self.expression = Expression(text, [*joint.outputs, *numeric])
        except InputError as error:
            hint = "Whole runs hold no stream, and no output that every run lacks."
            raise CampaignError(f"{error} {hint}") from None
        try:
            self.coordinates = self.expression.coordinates(joint.coordinates)
        except InputError as error:
            raise CampaignError(str(error)) from None
        along = joint.info.get("along", {})
        self.along = next((along[n] for n in self.expression.names if n in along), "coordinate")
        self.info = joint.info | {"output": text, "rarest_chance": RAREST_CHANCE}
        self.bounds = (0.0, 1.0) if self.expression.is_condition else (-float("inf"), float("inf"))

    def predict(self, x: Any, *, widen: bool = False) -> Any:
        return self.joint.predict(x, widen=widen).of(self.expression)

    def plausible_laws(self, x: Any) -> Iterator[Any]:
        return (law.of(self.expression) for law in self.joint.plausible_laws(x))

    def band(self, x: Any, statistic: Callable[[Any], Any], level: float = 0.9) -> tuple[Any, Any]:
        return self.joint.band(x, lambda law: statistic(law.of(self.expression)), level)


class JointOutputs(dict[str, Emulator]):
    """A joint emulator's outputs by name. Any other key is read as an expression of them."""

    def __init__(self, joint: JointEmulator) -> None:
        self.joint = joint
        super().__init__({name: emulator_in(joint, name) for name in joint.outputs})

    def __missing__(self, text: str) -> Emulator:
        return emulator_in(self.joint, text)


def emulator_in(joint: JointEmulator, text: str) -> Emulator:
    return joint.emulators.get(text) or cast(Emulator, ExpressionEmulator(joint, text))


def as_curve(emulator: object) -> ExpressionEmulator | None:
    """The emulator, if its value is a curve."""
    if isinstance(emulator, ExpressionEmulator) and emulator.coordinates is not None:
        return emulator
    return None
