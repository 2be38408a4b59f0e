import re
import runpy

import numpy as np
import pytest
from scipy import stats

import campaign
from tests.support.campaigns import needs
from tests.support.tutorials import follow


def true_yield(r, c, tolerance):
    """From the filter's transfer function, without ngspice."""
    spreads = np.array([[0.05], [0.05], [tolerance], [tolerance]]) / 3
    r1, r2, c1, c2 = [[r], [r], [4.7e-9], [c]] * np.random.default_rng(0).normal(
        1, spreads, (4, 10**5)
    )
    s = 2j * np.pi * 1e4
    gain = 1 / abs(1 + s * c2 * (r1 + r2) + s**2 * r1 * r2 * c1 * c2)
    return np.mean((gain > 0.66) & (gain <= 0.76))


@pytest.mark.slow
@pytest.mark.timeout(900)
@needs("ngspice")
def test_the_tutorials_commands_lead_to_a_confirmed_design_that_meets_the_yield(tmp_path):
    printed = follow("tutorial.md", tmp_path)
    assert re.search(r"Checked with 400 runs.*at least 0\.95 [^\n]* met\b", printed, re.DOTALL)
    assert float(re.search(r"yield ([\d.]+)%", printed)[1]) > 95
    study = campaign.open(tmp_path / "filter/filter.toml")
    assert study.status().done == 1900
    assert true_yield(**{name: column[-1] for name, column in study.inputs.items()}) > 0.95


@pytest.mark.slow
def test_the_risk_of_the_pipe_agrees_with_direct_integration(tmp_path):
    printed = follow("tutorial-risk.md", tmp_path)
    answers = re.findall(r"P\(margin ≤ 0\) = (\S+) \(90%: (\S+) to (\S+)\)", printed)
    first, settled, inspected = np.array(answers, float)
    simulate = runpy.run_path(tmp_path / "pipe/pipe.py")["simulate"]
    rng, variance = np.random.default_rng(0), np.log1p(0.3**2)
    flaw = 3 * rng.lognormal(-variance / 2, np.sqrt(variance), 10**6)
    pressure = rng.normal(15, 0.8, 10**6)
    loads = [-simulate(flaw, 0, pressure, f)["margin"] for f in tmp_path.glob("pipe/transients/*")]
    truth = stats.weibull_min(12, scale=75).cdf(loads).mean()
    assert first[1] < truth < first[2]
    assert settled[0] == pytest.approx(truth, rel=0.35)
    assert settled[2] < 3 * settled[1]
    assert inspected[0] < 0.6 * settled[0]
    assert "P(margin ≤ 0)" in (tmp_path / "pipe/pipe.html").read_text()


@pytest.mark.slow
@needs("lmp")
def test_the_fluids_parameters_are_recovered_from_its_two_outputs(tmp_path):
    printed = follow("tutorial-calibration.md", tmp_path)
    for name, truth, width in (("epsilon", 0.238, 0.015), ("sigma", 3.405, 0.06)):
        rows = re.findall(rf"^  {name} +(\S+) +([\d.]+) to ([\d.]+)", printed, re.MULTILINE)
        (median, low, high), (_, least, most) = np.array(rows, float)
        assert abs(median - truth) < high - low < width < most - least
    assert "epsilon and sigma trade off" in printed.split("observation of energy")[1]
    assert (tmp_path / "argon/fit.png").stat().st_size > 10_000
