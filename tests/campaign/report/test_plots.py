import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import campaign
import emulators
from campaign import plots
from campaign.plots._style import plain_label
from tests.support.campaigns import cli

ODD = 11


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """y is N(3x, 1), but at one point that no emulator can foresee."""
    folder, x = tmp_path_factory.mktemp("plots"), np.repeat(np.linspace(0, 1, 24), 150)
    y = 3 * x + np.random.default_rng(0).normal(size=x.size) + 1.5 * (x == x[150 * ODD])
    pd.DataFrame({"x": x, "y": y}).to_csv(folder / "runs.csv", index=False)
    study = campaign.open(campaign.import_runs(folder / "runs.csv", "y", folder / "c").folder)
    study.fit(workers=1)
    return study


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_law_is_drawn_with_its_true_density(study, ax):
    assert plots.law(study.emulator().predict({"x": 0.2}), ax=ax) is ax
    y, density = ax.lines[0].get_data()
    assert abs(density - stats.norm(0.6).pdf(y)).max() < 0.06


def test_an_atom_is_a_labelled_spike_outside_the_density(ax):
    y = np.random.default_rng(0).normal(size=(12, 400)).clip(0)
    plots.law(emulators.fit(np.arange(12.0), y).predict({"x1": 5}), ax=ax)
    values, density = ax.lines[0].get_data()
    assert np.trapezoid(density, values) == pytest.approx(0.5, abs=0.04)
    assert float(ax.texts[0].get_text().rstrip("%")) == pytest.approx(50, abs=4)


def test_the_fan_follows_the_true_quantiles(study, ax):
    lines = plots.fan(study.emulator(), "x", ax=ax).lines
    for line, level in zip(lines, (0.05, 0.5, 0.95), strict=True):
        x, quantile = line.get_data()
        assert np.median(abs(quantile - stats.norm(3 * x).ppf(level))) < 0.2


def test_the_worst_held_out_point_is_the_odd_one(study, ax):
    heights, edges, _ = plots.held_out(study, rank=1, ax=ax).patches[0].get_data()
    mean = np.average((edges[1:] + edges[:-1]) / 2, weights=heights)
    assert mean == pytest.approx(study.samples()[ODD].mean(), abs=0.1)


def test_calibration_tells_a_right_emulator_from_a_wrong_one(study, tmp_path):
    def gap(source):
        nominal, seen = plots.calibration(source, ax=Figure().add_subplot()).lines[1].get_data()
        return abs(seen - nominal).max()

    shifted = pd.DataFrame(
        {"x": np.repeat(study.inputs["x"], 150), "y": study.samples().ravel() + 1}
    )
    shifted.to_csv(tmp_path / "runs.csv", index=False)
    campaign.import_runs(tmp_path / "runs.csv", "y", tmp_path / "c")
    (tmp_path / "c/emulators").mkdir()
    study.emulator().save(tmp_path / "c/emulators/y.npz")
    assert gap(study) < 0.05 < 0.3 < gap(tmp_path / "c")


@pytest.mark.parametrize("rounded", [False, True])
def test_densities_stay_where_runs_can_be(tmp_path, ax, rounded):
    y = np.random.default_rng(0).normal(size=120).clip(0)
    runs = pd.DataFrame({"x": np.arange(120) // 40, "y": y.round() if rounded else y})
    runs.to_csv(tmp_path / "runs.csv", index=False)
    plots.densities(campaign.import_runs(tmp_path / "runs.csv", "y", tmp_path / "c").folder, ax=ax)
    if rounded:
        assert {round(bar.get_center()[0], 9) for bar in ax.patches} == set(runs.y)
    else:
        least = min(ridge.get_paths()[0].vertices[:, 0].min() for ridge in ax.collections)
        assert 0 <= least < 0.05


def test_densities_of_a_positive_output_stay_positive(tmp_path, ax):
    runs = pd.DataFrame({"x": 1, "y": np.random.default_rng(0).exponential(size=40)})
    runs.to_csv(tmp_path / "runs.csv", index=False)
    plots.densities(campaign.import_runs(tmp_path / "runs.csv", "y", tmp_path / "c").folder, ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 0].min() >= 0


def test_long_names_stay_apart():
    labels = {plain_label(f"inlet temperature {k} [K]", 18) for k in range(18)}
    assert (len(labels), max(map(len, labels))) == (18, 18)


def test_progress_counts_every_run(study, ax):
    assert sum(bar.get_height() for bar in plots.progress(study, "x", ax=ax).patches) == 3600


def test_an_unknown_input_is_refused(study, ax):
    with pytest.raises(campaign.CampaignError, match="no input 'xx'"):
        plots.fan(study.emulator(), "xx", ax=ax)


@pytest.mark.slow
def test_predict_saves_a_plot(study, tmp_path):
    cli("predict", study.folder, "--at", "X=0.5", "--below", 1, "--plot", tmp_path / "law.svg")
    assert "P(≤ 1) = 0." in (tmp_path / "law.svg").read_text()


def test_reprs_say_what_matters(study):
    emulator = study.emulator()
    assert "24 points, 3,600 of 3,600 runs done" in repr(study)
    assert "y of x; auto on 24 points, held-out error" in repr(emulator)
    assert "90% of runs in" in repr(emulator.predict({"x": 0.5}))
    assert "at 4 points: mean [" in repr(emulator.predict({"x": [0, 0.1, 0.2, 0.3]}))


@pytest.mark.filterwarnings("error::emulators.ExtrapolationWarning")
def test_a_count_has_no_bar_below_zero(ax):
    y = np.random.default_rng(0).poisson(1, (4, 100))
    plots.law(emulators.fit(np.arange(4.0), y).predict({"x1": 1}), y[1], ax=ax)
    assert ax.dataLim.x0 >= -0.5
