"""What every joint emulator must do, whatever the form of its runs."""

import json
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emulators
from emulators import Curve

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::emulators.CautionWarning"),
]

T = np.linspace(0, 1, 14)
AT = np.array([[0.3], [0.7]])


def design(points, runs):
    rng = np.random.default_rng(0)
    return np.linspace(0, 1, points)[:, None], rng.normal(size=(3, points, runs)), rng


def mixed():
    x, z, _ = design(12, 25)
    rate = 5 + 3 * x + 0.5 * z[0]
    wear = rate[..., None] * T + 0.2 * z[1][..., None] * T**2
    return x, {"rate": rate, "wear": Curve(T, wear), "cost": 2 * rate + 0.3 * z[2]}


def counts():
    x, _, rng = design(12, 30)
    alive = [np.full((12, 30), 2)]
    for _ in T[1:]:
        alive.append(rng.poisson(alive[-1] * (1.3 + 0.2 * x) / (1 + alive[-1] / 200)))
    return x, {"alive": Curve(T, np.stack(alive, axis=-1))}


def single_runs():
    x, z, _ = design(60, 1)
    level = (2 * x + 0.2 * z[0])[:, 0]
    return x, {"level": level, "path": Curve(T, level[:, None] + 0.1 * z[1] * T)}


def deterministic():
    x = design(12, 1)[0]
    return x, {"decay": Curve(T, np.exp(-(1 + x) * T))}


def deterministic_with_replicates():
    x = design(8, 1)[0]
    return x, {"decay": Curve(T, np.exp(-(1 + x) * T)[:, None].repeat(3, axis=1))}


def gaps():
    x, outputs = mixed()
    rate, wear = outputs["rate"].copy(), outputs["wear"].values.copy()
    rate[:, ::4], wear[:, 1::5], wear[:, 2::3, 9:] = np.nan, np.nan, np.nan
    rate[3], wear[3], wear[5], rate[7] = np.nan, np.nan, np.nan, np.nan
    return x, {"rate": rate, "wear": Curve(T, wear)}


def constants():
    x = design(4, 1)[0]
    return x, {"flat": Curve(T, np.full((4, 3, len(T)), 2.5)), "one": np.ones((4, 3))}


def two_points_one_step():
    x, z, _ = design(2, 6)
    return x, {"end": Curve([3.0], (x + z[0])[..., None])}


def slow(*kinds):
    return [pytest.param(kind, marks=pytest.mark.slow) for kind in kinds]


QUICK = [mixed, deterministic, constants, two_points_one_step]
SLOW = slow(counts, single_runs, deterministic_with_replicates, gaps)
every_kind = pytest.mark.parametrize("kind", QUICK + SLOW)


@cache
def fitted(kind):
    return emulators.fit_joint(*kind())


def steps(joint, name):
    return np.shape(joint.coordinates.get(name))


@every_kind
@pytest.mark.parametrize("widen", [False, True])
def test_draws_are_finite_seeded_and_shaped_by_points_size_and_steps(kind, widen):
    joint = fitted(kind)
    law = joint.predict(AT, widen=widen)
    drawn, again = law.rvs(7, random_state=0), law.rvs(7, random_state=0)
    assert tuple(drawn) == joint.outputs
    for name, runs in drawn.items():
        assert runs.shape == (2, 7, *steps(joint, name))
        assert np.isfinite(runs).all()
        assert_array_equal(runs, again[name])
        assert law[0].rvs((2, 3))[name].shape == (2, 3, *steps(joint, name))
        assert np.shape(law[0].rvs()[name]) == steps(joint, name)
        assert law.rvs(0)[name].shape == (2, 0, *steps(joint, name))


@every_kind
def test_an_output_that_is_drawn_alone_is_as_among_all(kind):
    law = fitted(kind).predict(AT)
    for name, runs in law.rvs(7, random_state=0).items():
        alone = law.rvs(7, random_state=0, names=[name])
        assert list(alone) == [name]
        assert_array_equal(alone[name], runs)
    with pytest.raises(emulators.InputError, match="'nothing' in names is no output"):
        law.rvs(names=["nothing"])


@every_kind
def test_a_notebook_shows_each_outputs_mean(kind):
    law = fitted(kind).predict(AT)
    for name in law.outputs:
        mean = np.atleast_1d(law[0][name].mean())
        assert f"<td>{name}</td><td>{mean.min():.4g}" in law._repr_html_()
        assert f"<td>{mean[-1]:.4g}</td>" in law[name]._repr_html_()
    assert "<td>" not in law[:0]._repr_html_()


@every_kind
def test_each_outputs_law_describes_its_draws(kind):
    law = fitted(kind).predict(AT)[0]
    for name, runs in law.rvs(3000, random_state=1).items():
        room = 0.12 * runs.std(axis=0) + 1e-9
        assert (abs(law[name].mean() - runs.mean(axis=0)) <= room).all()
        assert (abs(law[name].std() - runs.std(axis=0)) <= 2 * room).all()
        low, high = law[name].interval(0.8)
        assert (np.mean((low <= runs) & (runs <= high), axis=0) > 0.75).all()


@pytest.mark.parametrize("kind", [mixed, *slow(single_runs, gaps)])
@pytest.mark.parametrize("widen", [False, True])
def test_a_numbers_law_and_density_are_those_of_its_own_emulator(kind, widen):
    joint = fitted(kind)
    law = joint.predict(AT, widen=widen)
    for name, emulator in joint.emulators.items():
        own = emulator.predict(AT, widen=widen)
        y = own.ppf([0.1, 0.5, 0.99])
        assert_array_equal(law[name].ppf([0.1, 0.5, 0.99]), y)
        assert_allclose(law.logpdf({name: y}), np.log(own.pdf(y)), atol=0.01)
        assert stats.kstest(law.rvs(2000, random_state=0)[name][0], own[0].cdf).pvalue > 0.001


@every_kind
def test_the_density_of_drawn_runs_is_finite_and_the_same_in_any_batch(kind):
    law = fitted(kind).predict(AT, widen=True)
    drawn = law.rvs(5, random_state=0)
    logs = law.logpdf(drawn)
    assert logs.shape == (2, 5)
    assert np.isfinite(logs).all()
    one = {name: runs[1, 3] for name, runs in drawn.items()}
    assert law[1].logpdf(one) == pytest.approx(logs[1, 3], rel=1e-5)
    assert law.logpdf(one)[1] == pytest.approx(logs[1, 3], rel=1e-5)


@every_kind
def test_a_gap_counts_as_if_it_had_not_been_observed(kind):
    law = fitted(kind).predict(AT, widen=True)
    first, *others = law.outputs
    run = law[0].rvs(random_state=0)
    rest = law.logpdf({name: run[name] for name in others}) if others else 0
    assert_allclose(law.logpdf(run | {first: run[first] * np.nan}), rest, atol=1e-6)


@every_kind
def test_a_saved_emulator_answers_alike_and_holds_no_pickle(kind, tmp_path):
    joint, path = fitted(kind), tmp_path / "joint.npz"
    joint.save(path)
    with np.load(path, allow_pickle=False) as arrays:
        assert not any(array.dtype.hasobject for array in arrays.values())
    loaded = emulators.load(path)
    assert loaded.info == joint.info == json.loads(json.dumps(joint.info, allow_nan=False))
    assert joint.info["verdict"] in ("trust it", "add points", "add replicates")
    laws = [emulator.predict(AT, widen=True) for emulator in (joint, loaded)]
    drawn, again = (law.rvs(3, random_state=0) for law in laws)
    for name in joint.outputs:
        assert_array_equal(drawn[name], again[name])
    assert_array_equal(laws[0].logpdf(drawn), laws[1].logpdf(drawn))


@every_kind
def test_plausible_laws_are_the_same_simulator_at_any_points(kind):
    joint = fitted(kind)
    both, one = next(joint.plausible_laws(AT)), next(joint.plausible_laws(AT[1:]))
    for name in joint.outputs:
        assert_allclose(both[name].mean()[1], one[name].mean()[0], rtol=1e-6)


@every_kind
def test_no_points_give_empty_answers(kind):
    joint = fitted(kind)
    law = joint.predict(np.empty((0, 1)))
    for name in joint.outputs:
        assert law.rvs(3)[name].shape == (0, 3, *steps(joint, name))
        assert law[name].mean().shape == (0, *steps(joint, name))
        assert law.logpdf({name: np.ones(steps(joint, name))}).shape == (0,)
