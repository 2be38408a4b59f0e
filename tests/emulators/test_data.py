import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from emulators import Densities, Input, InputError
from emulators._core.data import gather, training
from emulators._core.inputs import encode

X = np.array([[0.0, 5], [1, 7], [2, 6]])
INPUTS = {
    "r": Input(1e3, 1e5, log=True),
    "n": Input(1, 5, integer=True),
    "fixed": Input(2, 2),
    "part": Input(choices=("film", "ceramic")),
}
POINT = {"r": 1e4, "n": 2, "fixed": 2, "part": "ceramic"}


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (X, np.array([[2, 1], [3, np.nan], [5, 4]])),
        (X, np.ma.masked_equal([[2, 1], [3, -999], [5, 4]], -999)),
        (X.tolist(), [[1, 2], [3], np.array([4, 5])]),
        (X[[2, 0, 1, 0, 2]], np.array([5, 1, 3, 2, 4])),
        (pd.DataFrame(X, columns=["a", "b"]), pd.Series([[1, 2], [3], [4, 5]])),
        ({"a": [0, 1, 2, 1.5], "b": [5, 7, 6, 6]}, [[1, 2], [3], [4, 5], [np.nan]]),
        ([{"a": a, "b": b} for a, b in X], pd.DataFrame([[1, 2], [3, None], [4, 5]])),
        (X, pd.DataFrame([[1, 2], [3, None], [4, 5]], dtype="Int64")),
    ],
)
def test_every_form_of_x_and_y_gives_the_same_training_set(x, y):
    data = training(x, y)
    assert_array_equal(data.u, [[0, 0], [0.5, 1], [1, 0.5]])
    assert [s.tolist() for s in data.samples] == [[1, 2], [3], [4, 5]]
    assert data.runs.tolist() == [2, 1, 2]
    assert data.whole


def test_rows_are_traced_to_their_points():
    assert gather([3, 1, 2, 3], [1.5, 2, np.nan, 4])[1].tolist() == [1, 0, -1, 1]


def test_known_densities_must_respect_the_bounds():
    known = Densities([0, 1, 2, 3], [[0, 1, 1, 1], [1, 1, 1, 1]])
    assert len(training([0, 1], known, (0, None))) == 2
    with pytest.raises(InputError, match="row 1 has 25% of its mass outside"):
        training([0, 1], known, (0.5, None))


@pytest.mark.parametrize("fields", [{"low": ["a", "b"]}, {"choices": "ab"}, {"low": 1}])
def test_a_malformed_input_is_refused(fields):
    with pytest.raises(InputError, match="An input"):
        Input(**fields)


def test_an_autocorrelated_stream_counts_for_fewer_samples():
    rho, noise = 0.8, np.random.default_rng(0).normal(size=(1, 4, 5000))
    streams = lfilter([1], [1, -rho], noise)
    streams[0, 3, 2500:] = np.nan
    data = training([0.0], streams)
    assert_allclose(data.effective, 17500 * (1 - rho) / (1 + rho), rtol=0.2)
    assert (data.runs[0], data.samples[0].size) == (4, 17500)


def test_inputs_are_scaled_by_kind():
    points = encode(INPUTS, POINT)
    assert_allclose(points.u, [[0.5, 0.25, 0, 1]])
    assert points.single
    assert not points.outside
    assert_array_equal(encode(INPUTS, [list(POINT.values())] * 2).u, np.tile(points.u, (2, 1)))
    assert encode(INPUTS, POINT | {"n": [1, 2, 9], "fixed": 3}).outside == ("n", "fixed")


def test_a_plain_point_is_encoded_as_a_column_would_be():
    inputs = {name: INPUTS[name] for name in ("r", "n", "fixed")}
    point = {"n": 3, "r": 2345.6, "fixed": 2.0}
    assert_allclose(encode(inputs, point).u, encode(inputs, pd.DataFrame([point])).u, rtol=1e-15)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"r": 1e4}, "Missing input 'n'"),
        (POINT | {"prat": 1}, "Did you mean 'part'"),
        (POINT | {"part": "paper"}, "'film', 'ceramic'; got 'paper'"),
        (POINT | {"r": 0}, "log scale"),
        (POINT | {"n": np.nan}, "'n' must be finite"),
        (POINT | {"n": "two"}, "'n' must hold real numbers"),
        (POINT | {"n": [1, 2], "r": [1e3] * 3}, "one length"),
        (np.ones((2, 3)), r"\(points, 4\)"),
    ],
)
def test_a_bad_query_says_what_is_wrong(x, message):
    with pytest.raises(InputError, match=message):
        encode(INPUTS, x)


def test_a_column_that_spans_decades_evenly_gets_a_log_scale():
    x = {"rate": np.geomspace(1e-9, 1e-3, 9), "width": np.linspace(1, 1000, 9)}
    inputs = training(x, np.arange(9.0)).inputs
    assert (inputs["rate"].log, inputs["width"].log) == (True, False)
