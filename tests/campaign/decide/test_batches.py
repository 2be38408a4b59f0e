import numpy as np
import pytest

from campaign._decide.allocation import Design, batch_size, choose, survey_all
from campaign._decide.domain import Domain, avoiding_failures
from campaign._decide.quantities import Quantity
from emulators import Input
from tests.support.exact import normal_emulator


def batch_for(emulator, x, runs, size, quantity=None, rule=None):
    domain = Domain(emulator.inputs)
    domain = domain.obeying(rule) if rule else domain
    design = Design(x, np.full(len(x["a"]), runs))
    surveys = survey_all([(emulator, quantity)], domain)
    return choose(surveys, domain, design, size, np.random.default_rng(0))


def places(batch, x, name="a"):
    """The input's value in each run of the batch."""
    return np.concatenate([x[name].repeat(batch.more), batch.x[name].repeat(batch.runs)])


EVEN = dict(zip("ab", np.random.default_rng(0).random((2, 30)), strict=True))


def test_the_error_is_the_mean_gap_to_the_draws():
    emulator = normal_emulator("a", lambda a: a, lambda a: 4, lambda a: 0.4)
    aims = [(emulator, None), (emulator, Quantity("y"))]
    law, mean = (s.errors.mean() for s in survey_all(aims, Domain(emulator.inputs)))
    assert (law, mean) == pytest.approx(np.sqrt(2 / np.pi) * np.array([0.1, 0.4]), rel=0.1)


def test_runs_go_where_the_error_is_and_add_up_to_the_size():
    emulator = normal_emulator("ab", np.add, doubt=lambda a, b: 0.01 + 0.5 * (a > 0.7))
    runs = places(batch_for(emulator, EVEN, 20, 403), EVEN)
    assert len(runs) == 403
    assert np.mean(runs > 0.6) > 0.7


def test_runs_for_a_probability_go_near_its_threshold():
    emulator = normal_emulator("ab", lambda a, b: 30 * a, doubt=lambda a, b: 0.3)

    def near(quantity):
        return np.mean(abs(places(batch_for(emulator, EVEN, 20, 400, quantity), EVEN) - 0.3) < 0.15)

    assert near(Quantity("y", "below", (9,))) > 0.6 > near(None)


def test_a_strong_smooth_trend_is_pinned_down_from_the_edges():
    x = dict(zip("abcdef", np.random.default_rng(0).random((6, 100)), strict=True))
    emulator = normal_emulator("abcdef", lambda *u: 30 * sum(u), doubt=lambda *u: 0.03)
    batch = batch_for(emulator, x, 200, 20_000)
    assert np.mean([abs(2 * places(batch, x, name) - 1) for name in x]) > 0.58  # 0.5 if even


def test_new_points_fill_a_gap_and_obey_the_rules():
    x = {"a": EVEN["a"] / 2, "b": EVEN["b"]}
    emulator = normal_emulator("ab", lambda a, b: 9 * a * b, doubt=lambda a, b: 0.3)
    batch = batch_for(emulator, x, 20, 200, rule=lambda x: x["b"] < 0.6)
    assert np.mean(places(batch, x) > 0.5) > 0.6
    assert places(batch, x, "b").max() < 0.6


def test_when_every_point_has_been_run_noise_gets_replicates_and_no_noise_gets_nothing():
    inputs, x = {"a": Input(0, 3, integer=True)}, {"a": np.arange(4)}
    noisy = batch_for(normal_emulator(inputs, lambda a: a, doubt=lambda a: 0.1), x, 5, 80)
    assert noisy.more.sum() == 80
    assert noisy.more.min() > 0
    assert batch_for(normal_emulator(inputs, lambda a: a, lambda a: 0), x, 5, 80).size == 0


def test_an_output_with_no_noise_is_never_replicated():
    batch = batch_for(normal_emulator("ab", np.add, lambda a, b: 0), EVEN, 3, 600)
    assert batch.runs.tolist() == [1] * 600
    assert len(set(zip(*batch.x.values(), strict=True))) == 600


@pytest.mark.parametrize(
    ("so_far", "left", "slots", "wanted", "size"),
    [
        (1000, 900, 1, None, 300),
        (50, 900, 1, None, 50),
        (50, 900, 64, None, 64),
        (1000, 900, 500, None, 500),
        (1000, 340, 1, None, 340),
        (1000, 900, 8, 10, 16),
        (1000, 5, 8, 10, 5),
    ],
)
def test_batches_fill_the_workers_and_keep_to_the_budget(so_far, left, slots, wanted, size):
    assert batch_size(so_far, 900, left, slots, wanted) == size


def test_regions_that_fail_are_ruled_out_but_chance_failures_are_not():
    rng = np.random.default_rng(0)
    inputs = dict.fromkeys("abc", Input(0, 1))
    x, probes = (dict(zip("abc", rng.random((3, n)), strict=True)) for n in (60, 500))

    def allowed(chance):
        failed = rng.binomial(10, chance, 60)
        return avoiding_failures(Domain(inputs), inputs, x, 10 - failed, failed).allows(probes)

    assert allowed(0.2).mean() > 0.9
    for chance in (1.0 * (x["a"] > 0.7), np.where(x["a"] > 0.7, 0.9, 0.05)):
        kept = allowed(chance)
        assert kept[probes["a"] > 0.75].mean() < 0.05
        assert kept[probes["a"] < 0.55].mean() > 0.9


def test_failures_that_the_ranges_now_leave_out_rule_nothing_out():
    inputs, x = {"a": Input(0.1, 1, log=True)}, {"a": np.array([-0.5, 0, 0.1, 0.5, 1])}
    done, domain = 4 * (x["a"] > 0), Domain(inputs)
    assert avoiding_failures(domain, inputs, x, done, 4 - done) is domain
