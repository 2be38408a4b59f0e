import numpy as np
import pytest

import campaign
import emulators
from campaign._report.content import gather
from campaign._report.sensitivity import sensitivity as section
from emulators import Input
from tests.support.campaigns import cli, cli_json, edit, write_campaign
from tests.support.exact import normal_emulator


def ishigami(a, b, c):
    a, b, c = np.pi * (2 * np.array([a, b, c]) - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def test_the_indices_and_the_noise_of_ishigamis_function_match_their_closed_forms():
    result = campaign.sensitivity(normal_emulator("abc", ishigami, lambda *u: 2))
    assert result.first == pytest.approx({"a": 0.3139, "b": 0.4424, "c": 0}, abs=0.01)
    assert result.total == pytest.approx({"a": 0.5576, "b": 0.4424, "c": 0.2437}, abs=0.01)
    assert result.noise == pytest.approx(4 / (4 + 13.845), abs=0.005)
    assert result.total_interval["c"][0] < 0.2437 < result.total_interval["c"][1]


def test_a_quantity_that_may_be_constant_ranks_no_input():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 20))
    emulator = emulators.fit({"a": a, "b": b}, rng.normal(a[:, None], 0.1, (20, 30)))
    with pytest.warns(campaign.CampaignWarning, match="std of y varies .* no more than"):
        spread = campaign.sensitivity(emulator, "std")
    assert not spread.is_resolved
    assert spread.total_interval == {"a": (0, 1), "b": (0, 1)}
    assert campaign.sensitivity(emulator).total_interval["a"][0] > 0.95


def test_an_input_that_moves_only_the_spread_matters_only_to_quantities_that_see_it():
    emulator = normal_emulator("ab", lambda a, b: a, lambda a, b: 1 + b)
    assert campaign.sensitivity(emulator).total["b"] < 1e-6
    assert campaign.sensitivity(emulator, "std").first["b"] > 0.99
    share = 1.2816**2 / (1 + 1.2816**2)
    assert campaign.sensitivity(emulator, "q0.9").first["b"] == pytest.approx(share, abs=0.01)


def test_log_inputs_are_log_uniform_and_choices_and_whole_numbers_equally_likely():
    inputs = {
        "fixed": Input(2, 2),
        "log": Input(1, 1000, log=True),
        "whole": Input(0, 2, integer=True),
        "choice": Input(choices=("p", "q")),
    }
    result = campaign.sensitivity(normal_emulator(inputs, lambda log, whole, p, q: log + whole + p))
    shares = {"fixed": 0, "log": 1 / 6, "whole": 2 / 6, "choice": 3 / 6}
    assert result.first == pytest.approx(shares, abs=0.01)


def test_the_emulators_error_widens_the_intervals():
    def width(doubt):
        emulator = normal_emulator("ab", lambda a, b: a + b, doubt=lambda a, b: doubt * a)
        return np.ptp(campaign.sensitivity(emulator).first_interval["a"])

    assert width(0) < 0.02
    assert width(0.1) == pytest.approx(2 * 1.645 * 0.1 / 2, rel=0.25)


def test_one_input_explains_everything_and_a_constant_has_no_indices():
    emulator = normal_emulator("a", lambda a: a)
    assert campaign.sensitivity(emulator).first == pytest.approx({"a": 1}, abs=0.01)
    flat = campaign.sensitivity(emulator, "below:-100")
    assert (flat.std, flat.total) == (0, {"a": 0})


def test_a_constrained_design_is_refused_and_the_report_says_why(tmp_path, client):
    model = "def simulate(x, rng): return x + rng.normal()\ndef ok(x): return x < 0.5"
    file = write_campaign(tmp_path, model, rest='constraint = "model.py:ok"')
    study = campaign.run(file, client=client, fit=False, progress=False)
    with pytest.raises(campaign.CampaignError, match="need independent inputs"):
        campaign.sensitivity(study)
    (note,) = section(gather(study, None, fit=False), "y")
    assert "need independent inputs" in note.text
    edit(file, 'constraint = "model.py:ok"', "")  # the runs are still those of the constraint
    with pytest.raises(campaign.CampaignError, match="need independent inputs"):
        campaign.sensitivity(file)
    study.fit(method="kernel")["y"].save(tmp_path / "y.npz")
    with pytest.raises(campaign.CampaignError, match="need independent inputs"):
        campaign.sensitivity(tmp_path / "y.npz")


@pytest.mark.slow
def test_the_commands_and_the_report_work_on_imported_runs(tmp_path):
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 40)).repeat(10, axis=1)
    runs = np.column_stack([a, b, a + 0.1 * b, 3 * b + 0.1 * rng.normal(size=400)])
    np.savetxt(tmp_path / "runs.csv", runs, delimiter=",", header="a,b,c,y", comments="")
    folder = tmp_path / "old"
    cli("import", tmp_path / "runs.csv", "--output", "y", "--dir", folder)
    answer = cli_json("sensitivity", folder, "--of", "y:q0.9")
    assert answer["first"].keys() == answer["total"].keys() == {"a", "b", "c"}
    assert answer["first"]["b"] > 0.9
    caution, *_, gallery, table = section(gather(campaign.open(folder), None, fit=False), "y")
    assert "`a` and `c` move together" in caution.text
    assert (len(gallery.pictures), table.rows[0][0]) == (2, "b")
    assert cli_json("optimize", folder / "emulators/y.npz", "--maximize")["inputs"]["b"] > 0.9
    with pytest.raises(campaign.CampaignError, match="needs a simulator"):
        campaign.optimize(folder, confirm=5)
    with pytest.raises(campaign.CampaignError, match="no simulator"):
        campaign.refine(folder, 5)
