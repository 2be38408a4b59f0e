import numpy as np
import pytest
import quadprog
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

from emulators import Densities, InputError, ResolutionWarning, decompose, errors, fit
from emulators._paper.expansion import from_aitchison, to_aitchison
from emulators._paper.programs import onto_simplex
from scripts.benchmarks import plain_formulas as plain

RNG = np.random.default_rng(0)
GRID = np.linspace(-6, 9, 48)
X = RNG.random((25, 2))
KNOWN = Densities(GRID, stats.norm(3 * X[:, :1], 0.5 + X[:, 1:]).pdf(GRID))
F, DT = KNOWN.values, KNOWN.step
METHODS = ["cpca", "mmp", "aqm", "log-fpca", "magic-points", "random"]


def test_cpca_follows_the_paper():
    found = decompose(KNOWN, "cpca", 3)
    assert_allclose(found.reconstruct().values, plain.cpca(F, DT, 3), atol=1e-10)
    assert_allclose(found.basis @ found.basis.T * DT, np.eye(3), atol=1e-12)
    assert_allclose(found.coefficients, (F - found.mean) @ found.basis.T * DT, atol=1e-12)
    assert found.approximations.min() < 0  # so the clipping was put to the test


@pytest.mark.parametrize(("distance", "transform"), [("l2", np.abs), ("hellinger", np.sqrt)])
def test_mmp_follows_the_paper(distance, transform):
    found = decompose(KNOWN, "mmp", 6, distance=distance)
    picked, exact = plain.mmp(F, 6, transform)
    assert found.selected.tolist() == picked
    assert_allclose(found.approximations, exact, atol=1e-8)
    assert_allclose(found.project(KNOWN), found.coefficients, atol=1e-8)


def test_programs_give_the_same_bits_however_they_are_split(monkeypatch):
    found = decompose(KNOWN, "mmp", 6)
    whole = found.project(KNOWN)
    monkeypatch.setattr("emulators._paper.programs._TASK_SECONDS", 1e-9)
    assert np.array_equal(found.project(KNOWN), whole)


def test_mmp_can_pick_by_the_wasserstein_distance():
    first, second = decompose(KNOWN, "mmp", 2, distance="wasserstein").selected
    normals = X * [3, 1]  # the distance between normal laws is that of their (mean, deviation)
    assert second == np.linalg.norm(normals - normals[first], axis=1).argmax()


def test_magic_points_follow_the_paper():
    found = decompose(KNOWN, "magic-points", 5)
    assert_allclose(found.approximations, plain.magic_points(F, 5), atol=1e-10)


def test_aqm_equals_a_quadratic_program_for_every_row():
    found = decompose(KNOWN, "aqm", 4)
    psi, w = plain.aqm(F, DT, 4, 20)
    assert_allclose(found.basis, w, atol=1e-4)
    assert_allclose(found.coefficients, psi, atol=1e-4)


def test_aqm_only_improves_on_the_basis_of_mmp():
    found = [decompose(KNOWN, "aqm", 4, start="mmp", sweeps=n) for n in (1, 2, 10)]
    objective = [((F - d.approximations) ** 2).sum() for d in (decompose(KNOWN, "mmp", 4), *found)]
    assert (np.diff(objective) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_weighted_projection_equals_its_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    target, omega = rng.normal(size=30) / 10**seed, rng.uniform(1, 250, 30)
    exact = plain.on_simplex(np.diag(omega), omega * target)
    assert_allclose(onto_simplex(target, omega), exact, atol=1e-8)


@pytest.mark.parametrize("method", ["cpca", "aqm"])
def test_the_tail_norm_trades_the_middle_for_the_tails(method):
    l2, tail = (decompose(KNOWN, method, 4, distance=d).reconstruct() for d in ("l2", "tail"))
    outer = abs(GRID - 1.5) > 3.5
    assert ((tail.values - F)[:, outer] ** 2).sum() < ((l2.values - F)[:, outer] ** 2).sum()
    assert errors(KNOWN, tail)["l2"].mean() > errors(KNOWN, l2)["l2"].mean()


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_gives_the_rank_that_meets_it(method):
    found = decompose(KNOWN, method, tolerance=0.2, sweeps=5)
    assert found.error <= 0.2 < decompose(KNOWN, method, found.rank - 1, sweeps=5).error
    assert_allclose(found.error**2, errors(KNOWN, found.reconstruct())["l2"].max() / 100)
    total = found.mean + found.coefficients @ found.basis
    if method == "log-fpca":
        total = np.exp(total) - 1e-3 / (GRID.size * DT)
    assert_allclose(total, found.approximations, atol=1e-12)


def test_mmp_meets_a_tolerance_in_one_pass_and_solves_only_what_changed(monkeypatch):
    solved, solve = [], quadprog.solve_qp
    monkeypatch.setattr(quadprog, "solve_qp", lambda *args: solved.append(1) or solve(*args))
    found = decompose(KNOWN, "mmp", tolerance=0.05)
    assert 0 < len(solved) < 0.7 * len(F) * (found.rank - 1)
    assert_allclose(found.approximations, plain.mmp(F, found.rank)[1], atol=1e-7)


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(ResolutionWarning, match="not reached: at rank 2"):
        decompose(KNOWN, "aqm", 2, tolerance=1e-3)
    assert "not reached" in fit(X, KNOWN, "mmp", rank=1, tolerance=1e-3).info["summary"]
    with pytest.warns(ResolutionWarning, match="at rank 50"):
        decompose(Densities(np.arange(60), np.eye(60)), "aqm", tolerance=1e-3, sweeps=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@settings(derandomize=True, max_examples=20, deadline=None)
@given(
    arrays(float, st.tuples(st.integers(1, 6), st.just(7)), elements=st.sampled_from([0, 1, 50])),
    st.integers(1, 8),
)
def test_every_method_returns_true_densities(method, values, rank):
    values[:, 3] += 1e-3
    found = decompose(Densities(np.arange(7) / 10, values), method, rank, sweeps=3)
    rows = found.reconstruct().values
    if method in ("mmp", "aqm", "random"):  # these need no clipping
        assert_allclose(rows, found.approximations, atol=1e-9)
        rows = np.vstack([found.approximations, found.basis])
        assert (found.coefficients >= 0).all()
        assert_allclose(found.coefficients.sum(axis=1), 1)
    assert (rows >= 0).all()
    assert_allclose(rows.sum(axis=1) / 10, 1)


def test_the_aitchison_transform_is_inverted_even_at_zero():
    psi = np.array([[0.2, 0.8, 0], [0, 0, 1]])
    assert_allclose(from_aitchison(to_aitchison(psi)), psi, atol=1e-14)


@pytest.mark.parametrize("method", ["cpca", "mmp", "aqm"])
@pytest.mark.parametrize("coefficients", ["principal", "clip", "aitchison"])
def test_regressed_coefficients_predict_a_new_density(method, coefficients):
    emulator = fit(X, KNOWN, method, rank=6, coefficients=coefficients)
    truth = Densities(GRID, stats.norm(0.6, 1.1).pdf(GRID))
    blind = errors(truth, Densities(GRID, F.mean(axis=0)))["l1"]
    assert errors(truth, emulator.predict({"x1": 0.2, "x2": 0.6}))["l1"] < blind / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"tolerance": 5}, "between 0 and 1"),
        ({"method": "pca"}, "Did you mean 'cpca'"),
        ({"method": "aqm", "distance": "hellinger"}, "l2, tail"),
        ({"densities": F}, "makes them from samples"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        decompose(**{"densities": KNOWN} | arguments)
