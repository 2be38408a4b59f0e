import base64
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import campaign
from campaign._report.content import _is_current, gather
from campaign._report.sensitivity import sensitivity
from campaign.plots._view import view_of
from tests.support.browser import browse
from tests.support.campaigns import cli, cli_json, edit, write_campaign

pytestmark = pytest.mark.slow

DATA = Path(__file__).parents[4] / "shared" / "data"
SECTIONS = "progress design densities held-out calibration fans methods provenance".split()  # noqa: SIM905
MARKUP = "<img src=x onerror=alert()> $\\oops^$"
MODEL = """
import pathlib
pathlib.Path(__file__).with_name("imported").touch()
def simulate(x, part, rng):
    if x > 0.7 and rng.random() < 0.5:
        raise RuntimeError("</pre><script>alert()</script>")
    return x + len(part) / 30 + rng.normal()
"""


def sections(page):
    return re.findall(r'<section id="(.*?)"', page)


def imported(folder, into="runs.campaign", **columns):
    pd.DataFrame(columns).to_csv(folder / "runs.csv", index=False)
    return campaign.import_runs(folder / "runs.csv", "y", folder / into).folder


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory, client):
    """A fitted campaign with failures, runs to do, and markup in its names and logs."""
    inputs = f"x = [0, 1]\npart = {{ choices = ['film', '{MARKUP}'] }}"
    file = write_campaign(
        tmp_path_factory.mktemp("r"), MODEL, inputs=inputs, points=12, replicates=30
    )
    with pytest.warns(campaign.CampaignWarning):
        study = campaign.run(file, client=client)
    edit(file, "points = 12", "points = 24")
    campaign.check(file, client=client)  # records the larger plan
    imported(file.parent, into="study.campaign", x=[0.5], part=["film"], y=[0.1])
    file.with_name("imported").unlink()
    return study


@pytest.fixture(scope="module")
def unfitted_report(unfinished, tmp_path_factory):
    """The report with `fit=False`, and the files beside the campaign that making it changed."""

    def files():
        return {(path, path.stat().st_mtime_ns) for path in unfinished.folder.parent.rglob("*")}

    before = files()
    path = campaign.report(unfinished, tmp_path_factory.mktemp("out") / "r.html", fit=False)
    return path, files() ^ before


def test_a_browser_shows_the_whole_report_with_users_text_as_text(unfitted_report):
    path, _ = unfitted_report
    with browse(path.as_uri()) as visit:
        page = visit.page
        assert page.locator("main h2").first.inner_text().lower() in (
            "trust it",
            "add points",
            "add replicates",
        )
        assert "unfinished" in page.inner_text("#verdict")
        assert MARKUP in page.inner_text("#design")
        assert "</pre><script>alert()</script>" in page.text_content("#progress pre")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 10
        assert min(widths) > 0
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert [url for url in visit.requests if not url.startswith("data:")] == [path.as_uri()]
    assert visit.problems == []
    assert set(SECTIONS) <= set(sections(path.read_text()))


def test_a_report_that_fits_nothing_writes_nothing_and_runs_no_user_code(unfitted_report):
    path, changed = unfitted_report
    assert "has not seen 1 newer run" in path.read_text()
    assert changed == set()


def test_a_report_fits_what_is_missing_and_compares_methods(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"<i> $a^$": np.repeat(rng.random(8), 20), "y": rng.normal(size=160)}
    folder = imported(tmp_path, **columns)
    assert "no emulator yet" in campaign.report_html(folder, fit=False)
    page = campaign.report(folder).read_text()
    assert (folder / "emulators/y.npz").exists()
    assert all(f">{method}<" in page for method in ("auto (in use)", "kernel", "aqm", "Hellinger"))
    pictures = [base64.b64decode(data).decode() for data in re.findall('base64,(.*?)"', page)]
    assert any("&lt;i&gt; $a^$" in svg for svg in pictures)
    assert "<i> " not in page


@pytest.mark.parametrize(
    "columns",
    [
        {"x": [1.0], "y": [2.0]},
        {"x": np.arange(30) // 3, "y": 7.0},
        {"x": np.linspace(0, 1, 12), "y": np.linspace(0, 1, 12) ** 2},
        {"part": list("abc") * 8, "y": np.arange(24) % 5 // 4},
    ],
    ids=["one run", "constant", "deterministic", "yes or no"],
)
def test_a_degenerate_campaign_has_a_report(tmp_path, columns):
    page = campaign.report_html(imported(tmp_path, **columns))
    assert {"progress", "densities", "provenance"} <= set(sections(page))
    assert ("fans" in sections(page)) == (np.ptp(columns["y"]) > 0)
    assert ("chance of a 1" in page) == ("part" in columns)
    assert ("too few runs to show" in page) == ("fans" in sections(page) and "x" in columns)
    assert not re.search(r">(nan|inf|None)%?<", page)


def test_inputs_that_move_nothing_do_not_bury_one_that_moves_the_spread(tmp_path):
    rng = np.random.default_rng(0)
    idle, width, centre = np.repeat(rng.random((3, 30)), 200, axis=1)
    y = 9 * centre + (0.2 + width) * rng.normal(size=6000)
    folder = imported(tmp_path, idle=idle, width=width, centre=centre, y=y)
    *_, grid, text = sensitivity(gather(campaign.open(folder), None, fit=True), "y")
    assert {row[0] for row in grid.rows} == {"width", "centre"}
    assert text.text.endswith("for idle.")


def test_an_emulator_older_than_its_outputs_definition_is_not_passed_off(tmp_path):
    x = np.arange(40) // 8
    folder = imported(tmp_path, x=x, y=x + np.random.default_rng(0).normal(size=40))
    emulator = campaign.open(folder).fit(workers=1)["y"]
    emulator.info["parser"] = "an earlier one"
    emulator.save(folder / "emulators/y.npz")
    assert "older than its definition" in campaign.report_html(folder, fit=False)
    assert "older than its definition" not in campaign.report_html(folder)


def test_an_emulator_fitted_with_other_bounds_or_options_is_fitted_again(tmp_path, client):
    file = write_campaign(tmp_path, rest='[emulator]\nmethod = "cpca"\nrank = 1')
    campaign.run(file, client=client)
    edit(file, "rank = 1", "rank = 2")
    assert gather(campaign.open(file), None, fit=True).view.emulator("y").info["rank"] == 2

    folder = imported(tmp_path, x=np.arange(40) // 8, y=np.random.default_rng(0).random(40))
    campaign.open(folder).fit(workers=1)
    campaign.import_runs(tmp_path / "runs.csv", "y", folder, bounds={"y": (0, 1)})
    study = campaign.open(folder)
    assert gather(study, None, fit=True).view.emulator("y").bounds == (0, 1)
    assert _is_current(study, view_of(study), "y")


def test_a_campaign_in_which_every_run_failed_has_a_report(tmp_path, client):
    file = write_campaign(tmp_path, "def simulate(x):\n    raise KeyError('mesh')\n", replicates=1)
    with pytest.raises(campaign.CampaignError, match="none succeeded"):
        campaign.run(file, client=client, fit=False)
    page = campaign.report_html(file)
    assert sections(page) == ["progress", "design", "provenance"]
    assert "mesh" in page


@pytest.mark.outside_data
@pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not beside the repository")
def test_a_public_data_set_goes_from_table_to_report_unedited(tmp_path):
    folder = tmp_path / "sirs.campaign"
    assert (
        cli_json("import", DATA / "sirs_train.csv", "--output", "R25", "--dir", folder)["points"]
        == 30
    )
    cli("fit", folder, "--workers", 1)
    answers = cli_json("predict", folder, "--points", DATA / "sirs_test.csv")
    seen = pd.read_csv(DATA / "sirs_test.csv").R25
    assert np.corrcoef([answer["mean"] for answer in answers], seen)[0, 1] > 0.85
    assert set(SECTIONS) <= set(sections(Path(cli_json("report", folder)["report"]).read_text()))
