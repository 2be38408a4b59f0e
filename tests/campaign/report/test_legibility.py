"""The report on awkward outputs and long names, and at a phone's width."""

import base64
import logging
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import campaign
from campaign._cli.fit import print_fit
from campaign._report import content
from tests.support.browser import browse
from tests.support.mixed import CHOICES, LONG

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page(mixed, tmp_path_factory):
    path = campaign.report(mixed, tmp_path_factory.mktemp("out") / "r.html", fit=False)
    with browse(path.as_uri(), width=390) as visit:
        yield visit.page


def pictures(page):
    """Each picture as the browser chose it, and its width on the screen."""
    shown = page.evaluate("[...document.images].map(each => [each.currentSrc, each.width])")
    return [(base64.b64decode(uri.split(",")[1]).decode(), width) for uri, width in shown]


def card(page, output):
    return page.locator("article", has=page.get_by_text(output, exact=True)).inner_text().lower()


@pytest.mark.parametrize("width", [390, 820, 1280])
def test_the_text_of_every_picture_is_large_enough_to_read(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.reload()
    for svg, pixels in pictures(page):
        points = float(ElementTree.fromstring(svg).get("viewBox").split()[2])
        smallest = min(map(float, re.findall(r"font(?:-size)?: (?:\d+ )?([\d.]+)px", svg)))
        assert smallest * pixels / points >= 8.5
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_long_names_are_drawn_whole(page):
    texts = ["".join(re.findall(r">([^<]*)</text>", svg)) for svg, _ in pictures(page)]
    drawn = "".join(texts).replace(" ", "")
    assert "…" not in drawn
    assert all(name.replace(" ", "") in drawn for name in (LONG, *CHOICES))


def test_sensitivity_is_hedged_only_where_the_emulator_is_in_doubt(page):
    text = page.inner_text("#sensitivity")
    parts = dict(re.findall(r"^(\w+)\n\n(The .*?)\n", text, re.MULTILINE))
    assert "“add points”, so take what follows as a rough guide" in parts["rough"]
    assert "noise makes" in parts["noisy"]
    assert "“trust it, with 1 caution”, so take what follows" in parts["exact"]


def test_a_deterministic_output_has_no_coverage(page):
    assert "coverage" in card(page, "noisy")
    assert "trust it" in card(page, "exact")
    assert "coverage" not in card(page, "exact")


def test_the_commands_word_constant_and_deterministic_outputs_as_the_report_does(mixed, capsys):
    for output in ("fixed", "exact"):
        print_fit(output, campaign.open(mixed).emulator(output), None)
    printed = capsys.readouterr().out
    assert "Emulator of fixed (auto): constant" in printed
    assert "Every run gave 7.5." in printed
    assert "of its variation over the design" in printed
    assert "sampling noise" not in printed


def test_many_outputs_get_a_summary_progress_and_bounded_work(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(content, "MAX_FITS", 2)
    monkeypatch.setattr(content, "MAX_DETAILED", 1)
    outputs = {f"y{k}": np.random.default_rng(k).normal(size=40) for k in range(30)}
    pd.DataFrame({"x": np.arange(40) // 10, **outputs}).to_csv(tmp_path / "runs.csv", index=False)
    folder = campaign.import_runs(tmp_path / "runs.csv", list(outputs), tmp_path / "many").folder
    with caplog.at_level(logging.INFO, "campaign"):
        html = campaign.report_html(folder)
    assert "output 1 of 30" in caplog.text
    first = re.search(r'<section id="(.*?)">(.*?)</section>', html, re.DOTALL)
    assert first[1] == "summary"
    assert all(f">{name}<" in first[2] for name in outputs)
    assert "campaign fit" in first[2]
    assert len(list((folder / "emulators").glob("*.npz"))) == 2
    assert html.count("<article") == 1
