import numpy as np
import pytest

import campaign
from campaign._spec.reading import read_spec
from tests.support.campaigns import edit, write_campaign

PARAMETERS = """[parameters]
steps = { expression = "ceil(1 / dt)" }
dt = { expression = "0.1 / x" }
nodes = { expression = "2 * cells + 1" }
cells = 200
solver = "gm res"
exact = true
"""


@pytest.mark.filterwarnings("error::campaign.CampaignWarning")
def test_parameters_reach_the_function_and_the_constraint_but_no_emulator(tmp_path, run):
    model = """
        def simulate(dt, steps, nodes, solver, exact, rng):
            assert (type(steps), type(nodes), solver, exact) == (int, int, "gm res", True)
            return {"step": dt, "count": steps + nodes, "noise": rng.normal()}
        def stable(dt):
            return dt < 0.08
    """
    rest = f"constraint = 'model.py:stable'\n{PARAMETERS}"
    file = write_campaign(tmp_path, model, inputs="x = [1, 2]", rest=rest)
    study = run(file)
    x = study.inputs["x"]
    assert list(study.inputs) == ["x"]
    assert (x > 1.25).all()
    assert (study.samples("step")[:, 0] == 0.1 / x).all()
    assert (study.samples("count")[:, 0] == np.ceil(1 / (0.1 / x)) + 401).all()
    edit(file, "cells = 200", "cells = 300")
    with pytest.raises(campaign.CampaignError, match=r"\[parameters\] cells changed"):
        run(file)


def test_parameters_are_given_from_python(tmp_path, run):
    study = run(
        lambda dt, cells: dt * cells,
        inputs={"x": (1, 2)},
        parameters={"cells": np.int64(4), "dt": {"expression": "1 / x"}},
        points=3,
        dir=tmp_path / "out",
    )
    assert (study.samples()[:, 0] == 4 / study.inputs["x"]).all()


def check(folder, deck, parameters=PARAMETERS, x="[2, 2]"):
    (folder / "deck").write_text(deck)
    simulator = "command = 'echo {{ seed }}'\ntemplates = 'deck'"
    rest = f"method = 'grid'\nlevels = 3\n{parameters}"
    file = write_campaign(folder, simulator=simulator, inputs=f"x = {x}", points=None, rest=rest)
    return campaign.check(file, run=False)


@pytest.mark.filterwarnings("error::campaign.CampaignWarning")
def test_parameters_fill_placeholders(tmp_path):
    deck = "{{ dt }} {{ steps:4d }} {{ nodes }} {{ solver }} {{ exact }}"
    assert check(tmp_path, deck).templates == {"deck": "0.05   20 401 gm res true"}


def test_a_parameter_that_overflows_its_field_is_refused(tmp_path):
    with pytest.raises(campaign.CampaignError, match=r"n = 1000 .* overflows its 3 columns"):
        check(tmp_path, "{{ n:3d }}7", "[parameters]\nn.expression = 'round(500 * x)'", "[1, 2]")


def test_a_parameter_that_is_undefined_at_a_planned_point_is_refused(tmp_path):
    with pytest.raises(campaign.CampaignError, match=r"dt.expression: it is inf at x = 0\.0"):
        check(tmp_path, "{{ dt }}", "[parameters]\ndt.expression = '1 / x'", "[0, 1]")


def test_a_formula_in_braces_points_to_parameters(tmp_path):
    with pytest.warns(campaign.CampaignWarning, match=r"no placeholder.*\[parameters\]"):
        check(tmp_path, "{{ x }} {{ 0.1/x }}", "")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("a = [1, 2]", r"\[parameters\] a: must be a number"),
        ("a = nan", "must be a finite number"),
        ("a = { low = 1, high = 2 }", r"belongs under \[inputs\]"),
        ("a.expression = '2 * xx'", r"a.expression: .*'xx' is unknown"),
        ("a.expression = 'b'\nb.expression = 'a'", "from itself"),
        ("a.expression = '2 * b'\nb = 'text'", "`b` is text"),
        ("x = 1", r"also in \[inputs\]"),
        ("seed = 1", "reserved"),
        ("a = 1\n[outputs]\nb.expression = 'a * y'", "`a` is a parameter"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(tmp_path, entries, message):
    with pytest.raises(campaign.CampaignError, match=message):
        read_spec(write_campaign(tmp_path, rest=f"[parameters]\n{entries}"))


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("auto", "rank = 3"),
        ("mmp", "rank = 0"),
        ("cpca", "distance = 'hellinger'"),
        ("aqm", "coefficients = 'clipped'"),
        ("aqm", "tolerance = 5"),
        ("kernel", "bandwidth = 0.3"),
        ("kernel", "starts = 'many'"),
        ("kernel", "grid = 2"),
        ("kernel", "grid = [0, 1, 5]"),
        ("mmp", "smoothing = 'silvermann'"),
        ("mmp", "smoothing = -1"),
    ],
)
def test_a_bad_emulator_option_is_refused_before_any_run(tmp_path, method, option):
    file = write_campaign(tmp_path, rest=f"[emulator]\nmethod = '{method}'\n{option}")
    with pytest.raises(campaign.CampaignError, match=rf"\[emulator\]: .*{option.split()[0]}"):
        campaign.check(file)
    assert not file.with_suffix(".campaign").exists()
