import math

import numpy as np
import pytest

from emulators import Curve, Expression, InputError

ILL = Curve([0, 10, 20, 40], [[2, 80, 10, 0], [2, 6, np.nan, np.nan]])


@pytest.mark.parametrize(
    "text",
    [
        "a + b * 2 - 1e-1 / .5",
        "-a ** 2",
        "a ** -b ** 2 * 3",
        "2 ** -1 + -(-a)",
        "a - b - 1",
        "a / b / 2 + 7 // 2 + 7 % 4",
        "1 < a < b",
        "1 < b < a <= 3",
        "not a > b or b == 2 and a != 3",
        "sqrt(a) + exp(-b) * atan2(a, b) - log10(pi * e)",
        "max(a, b, 1) - min(a, b) + abs(-a)",
    ],
)
def test_arithmetic_agrees_with_python(text):
    values = {"a": 3.0, "b": 2.0}
    assert Expression(text).evaluate(values) == pytest.approx(+eval(text, vars(math) | values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("max(ill)", [80, 6]),
        ("min(ill)", [0, 2]),
        ("argmax(ill)", [10, 10]),
        ("argmin(ill)", [40, 0]),
        ("integral(ill)", [960, 40]),
        ("mean(ill)", [24, 4]),
        ("ill(10)", [80, 6]),
        ("ill(15)", [45, np.nan]),
        ("ill(argmax(ill) - 5)", [41, 4]),
        ("max(ill / n) ^ 2", [1600, 4]),
        ("ill(30) > 1", [1, np.nan]),
        ("n < 3 and ill(30) > 1", [1, 0]),
        ("where(n > 2, 5, max(ill))", [80, 5]),
    ],
)
def test_curves_reduce_over_the_steps_that_a_run_has(text, expected):
    found = Expression(text).evaluate({"ill": ILL, "n": np.array([2, 3])})
    np.testing.assert_allclose(found, expected)


def test_an_integral_bridges_a_gap():
    gap = Curve([0, 1, 2, 3], [np.nan, 1, np.nan, 3])
    assert Expression("integral(y)").evaluate({"y": gap}) == 4


def test_the_kind_of_the_result_is_known_before_any_run():
    curves = {"ill": [0, 1, 2]}
    assert Expression("max(ill) / n").coordinates(curves) is None
    assert Expression("ill / n").coordinates(curves).tolist() == [0, 1, 2]
    assert Expression("a > 1 or b").is_condition
    assert not Expression("(a > 1) * b").is_condition


def test_the_names_of_users_win_and_none_is_reserved():
    values = {"peak-temp": 5, "lambda": 2, "e": 10, "max": 1, "mean": ILL, "not": 4}
    assert Expression("peak-temp", values).name == "peak-temp"
    assert Expression("not", values).evaluate(values) == 4
    found = Expression("`peak-temp` * lambda + e + max + max(mean) + mean(0)", values)
    assert found.names == ("peak-temp", "lambda", "e", "max", "mean")
    assert found.evaluate(values).tolist() == [103, 29]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at its end"),
        ("(n + 1", r"expected `\)`"),
        ("n = 1", "Compare with =="),
        ("n.real", "character 2"),
        ("ill[3]", r"ill\(30\)"),
        ("open('x')", "character 6"),
        ("eval(n)", "'eval' is unknown"),
        ("max(il)", "Did you mean 'ill'"),
        ("peak-temp + 1", "in backticks"),
        ("sqrt(n, 2)", "takes 1 argument"),
        ("max(n)", "needs a curve"),
        ("n(2)", "no curve"),
        ("ill(41)", "runs from 0 to 40"),
        ("ill + other", "different coordinates"),
        ("n" + " " * 3000 + "+ 1", "the most is 2,000"),
        ("+".join(["n"] * 300), "the most is 400"),
        ("(0 < " * 19 + "n" + " < 2)" * 19, "when written out"),
        ("(" * 50 + "n" + ")" * 50, "the most is 40"),
    ],
)
def test_a_mistake_is_explained(text, message):
    values = {"n": 1, "ill": ILL, "other": Curve([0, 1], [1, 2]), "peak-temp": 2}
    with pytest.raises(InputError, match=message):
        Expression(text, values).evaluate(values)


def test_the_largest_expressions_are_worked_out():
    assert Expression("+".join(["n"] * 200)).evaluate({"n": 1}) == 200
    assert Expression("9 ** 9 ** 9 ** 9").evaluate({}) == np.inf
