"""New inputs and wider ranges keep a campaign's runs."""

import numpy as np
import pytest
import xarray

import campaign
from campaign._driver import driver
from campaign._driver.driver import driving
from campaign._plan.planning import plan_for
from campaign._spec.reading import read_spec
from campaign._store.layout import Layout
from campaign._store.manifest import read_manifest
from campaign._store.writer import Writer
from emulators import Input
from tests.support.campaigns import edit, lines, write_campaign
from tests.support.in_process import InProcess

H = "h = { low = 1, high = 3, was = 2 }"


@pytest.fixture
def run(monkeypatch, client):
    """`campaign.run`, with the runs done in this process."""
    monkeypatch.setattr(driver, "DaskBackend", InProcess)
    return lambda file, **options: campaign.run(
        file, client=client, fit=False, progress=False, **options
    )


def last_event(study):
    return read_manifest(Layout(study.folder)).history[-1]


def write_deck(folder, deck, **options):
    (folder / "deck").write_text(deck)
    command = f"echo {{{{ seed }}}} >> {folder}/log; awk '{{print $1 * $2}}' deck"
    return write_campaign(folder, simulator=f'command = "{command}"\ntemplates = "deck"', **options)


def add_h(file, entry=H):
    edit(file, "[design]\npoints = 4", f"{entry}\n[design]\npoints = 6")


@pytest.mark.parametrize("old", ["2", "2.0", "2.000", "2.0E+00"])
def test_a_new_input_keeps_the_runs_if_the_template_comes_out_as_before(tmp_path, run, old):
    file = write_deck(tmp_path, f"{{{{ x }}}} {old}\n", replicates=1)
    before = run(file).samples()
    (tmp_path / "deck").write_text("{{ x }} {{ h }}\n")
    add_h(file)
    study = run(file)
    h = study.inputs["h"]
    assert (study.samples()[:4] == before).all()
    assert (h == 2).tolist() == [True] * 4 + [False] * 2
    assert study.samples()[:, 0] == pytest.approx(study.inputs["x"] * h, rel=1e-5)
    assert len(lines(tmp_path / "log")) == 6
    assert last_event(study)["edits"] == ["[inputs] h", "the file deck"]
    assert (xarray.open_zarr(study.folder / "samples.zarr")["h"] == h).all()
    assert last_event(run(file)) == last_event(study)


@pytest.mark.parametrize(
    ("deck", "entry", "message"),
    [
        ("{{ x }} {{ h }}\n", H.replace("was = 2", "was = 2.5"), "file deck changed.*as before"),
        ("{{ x }} {{ h }} 1\n", H, "file deck changed"),
        ("{{ x }} {{ h }}\n", "h = [1, 3]", "have no `h`.*was = "),
    ],
)
def test_any_other_edit_is_refused_and_leaves_the_folder_alone(tmp_path, run, deck, entry, message):
    file = write_deck(tmp_path, "{{ x }} 2\n", replicates=1)
    study = run(file)
    (tmp_path / "deck").write_text(deck)
    add_h(file, entry)
    with pytest.raises(campaign.CampaignError, match=message):
        run(file)
    assert list(campaign.open(study.folder).inputs) == ["x"]
    if "was" in entry:
        assert last_event(run(file, accept_change=True))["changes"] == ["the file deck"]


@pytest.mark.filterwarnings("ignore:.*replicates at each point are identical")
def test_a_new_input_may_enter_through_the_command_or_a_parameter(tmp_path, run):
    simulator = "command = ['expr', '{{ n }}', '+', '7', '+', '0', '*', '{{ seed }}']"
    file = write_campaign(tmp_path, simulator=simulator, inputs="n.choices = [1, 2]")
    run(file)
    edit(file, "'{{ n }}', '+', '7'", "'{{ m }}', '+', '{{ k }}'")
    add_h(file, "k = { choices = [7, 8], was = 7 }\n[parameters]\nm.expression = 'n * (k - 6)'")
    study = run(file)
    n, k = study.inputs.values()
    assert k.tolist() == [7, 7, 7, 7, 8, 8]
    assert (study.samples()[:, 0] == n * (k - 6) + k).all()


def test_a_parameter_becomes_an_input_with_the_value_that_it_had(tmp_path, run):
    file = write_deck(tmp_path, "{{ x }} {{ h }}\n", replicates=1, rest="[parameters]\nh = 2")
    run(file)
    edit(file, "[parameters]\nh = 2", "")
    add_h(file, H.replace("was = 2", "was = 1"))
    with pytest.raises(campaign.CampaignError, match="had the parameter h = 2"):
        run(file)
    edit(file, ", was = 1", "")
    assert run(file).inputs["h"][:4].tolist() == [2] * 4
    assert len(lines(tmp_path / "log")) == 6


@pytest.mark.slow
def test_a_function_keeps_its_runs_if_one_of_them_repeats(tmp_path, client):
    def run(function, points, **more):
        options = {"client": client, "fit": False, "progress": False, "dir": tmp_path / "out"}
        return campaign.run(function, inputs={"x": (0, 1), **more}, points=points, **options)

    def general(x, h, rng):
        return h * x + rng.normal()

    before = run(lambda x, rng: 2 * x + rng.normal(), 4).samples()
    with pytest.raises(campaign.CampaignError, match=r"gave other outputs.*--accept-change"):
        run(general, 6, h={"low": 1, "high": 3, "was": 1.5})
    study = run(general, 6, h={"low": 1, "high": 3, "was": 2})
    assert (study.samples()[:4] == before).all()
    assert study.status().done == 6
    assert "gave the same outputs" in last_event(study)["finding"]
    with pytest.raises(campaign.CampaignError, match="function changed"):  # `was` excuses no more
        run(lambda x, h, rng: x * h + rng.normal(), 6, h={"low": 1, "high": 3, "was": 2})


def test_a_default_that_is_not_was_is_a_change_though_no_code_is(tmp_path, run):
    file = write_campaign(tmp_path, "def simulate(x, rng, h=1):\n    return h * x + rng.normal()")
    run(file)
    add_h(file)
    with pytest.raises(campaign.CampaignError, match=r"\[inputs\] h changed.*other outputs"):
        run(file)


def test_a_crash_while_an_input_is_added_leaves_the_campaign_as_it_was(tmp_path, run, monkeypatch):
    file = write_deck(tmp_path, "{{ x }} 2\n", replicates=1)
    study = run(file)
    (tmp_path / "deck").write_text("{{ x }} {{ h }}\n")
    add_h(file)
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "set_manifest", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError), driving(read_spec(file), study.folder):
            pass
    crashed = campaign.open(study.folder)
    assert (list(crashed.inputs), crashed.outputs) == (["x"], ["y"])
    assert run(file).status().done == 6


def test_a_wider_range_keeps_the_runs_and_gets_the_new_points(tmp_path, run):
    file = write_deck(tmp_path, "{{ x }} 2\n", replicates=1)
    run(file)
    edit(file, "[0, 1]", "[0, 2]")
    assert last_event(run(file))["before"] == {"x": {"low": 0, "high": 1}}
    edit(file, "points = 4", "points = 7")
    assert (run(file).inputs["x"][4:] > 1).all()
    assert len(lines(tmp_path / "log")) == 7


@pytest.mark.parametrize("method", ["lhs", "sobol", "uniform"])
def test_new_points_fill_all_the_new_room_until_it_is_as_dense_as_the_old(tmp_path, method):
    def plan(high, points, *earlier):
        inputs, rest = f"a = [0, {high}]\nb = [0, {high}]", f"method = '{method}'"
        file = write_campaign(tmp_path, inputs=inputs, points=points, rest=rest)
        return plan_for(read_spec(file), *earlier)

    def quadrants(plan):
        return np.histogram2d(*plan.columns.values(), bins=[0, 1, 2])[0].ravel()

    old, covered = plan(1, 20), dict.fromkeys("ab", Input(0, 1))
    assert quadrants(plan(2, 65, old, covered))[0] == 20
    assert quadrants(plan(2, 65, old, covered)) == pytest.approx([20, 15, 15, 15], abs=4)
    assert quadrants(plan(2, 160, old, covered)) == pytest.approx([40] * 4, abs=7)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{ choices = ['a', 'b'], was = 'c' }", "none of the `choices`"),
        ("{ low = 1, high = 5, integer = true, was = 1.5 }", "must be a whole number"),
        ("{ low = 1, high = 5, was = 'two' }", "must be a number"),
        ("{ low = 1, high = 5, was = [1] }", "must be a finite number"),
    ],
)
def test_a_was_of_the_wrong_kind_is_refused(tmp_path, entry, message):
    with pytest.raises(campaign.CampaignError, match=message):
        read_spec(write_campaign(tmp_path, inputs=f"h = {entry}"))
