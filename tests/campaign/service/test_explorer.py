"""The explorer of one study, in Chromium."""

import re

import numpy as np
import pandas as pd
import pytest

import campaign
from tests.support.browser import browse, expect
from tests.support.mixed import CHOICES, LONG
from tests.support.service import Service

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def served(mixed, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("explorer") / "queue", mixed) as service:
        service.id = service.http.get("/api/v1/campaigns").json()[0]["id"]
        yield service


@pytest.fixture(scope="module")
def visit(served):
    with browse(served.url) as visit:
        yield visit


@pytest.fixture
def page(visit, served):
    """A fresh page that shows `noisy`."""
    page = visit.page
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto("about:blank")
    page.goto(f"{served.url}#{served.id}?output=noisy&at.x=0.25&at.{LONG}=320&threshold.noisy=1")
    expect(page.locator("#chance dd")).to_contain_text("%")
    yield page
    assert [problem for problem in visit.problems if "Failed to load resource" not in problem] == []


def box(page, name):
    return page.get_by_label(f"{name}, exact value")


def ask(page, text):
    page.fill("#quantity", text)
    page.keyboard.press("Enter")


def test_any_quantity_can_be_asked_for(page, mixed):
    law = (
        campaign.open(mixed).emulator("noisy").predict({"x": 0.25, LONG: 320, "steel": CHOICES[0]})
    )
    ask(page, "q0.01")
    expect(page.locator(".asked dd")).to_contain_text(re.compile(r"\d"))
    shown = float(page.inner_text(".asked dd").replace("−", "-"))
    assert shown == pytest.approx(law.ppf(0.01), abs=0.01)
    expect(page.locator("#chart")).to_contain_text("1%")
    ask(page, "above:2")
    expect(page.locator(".asked dd").last).to_have_text(f"{100 * law.sf(2):.3g}%")
    ask(page, "between:2:1")
    expect(page.locator("#quantity-error")).to_contain_text("lower end first")
    page.get_by_label("Remove q0.01").click()
    expect(page.locator(".asked")).to_have_count(1)


def test_a_bad_quantity_in_a_link_hides_no_other_answer(page):
    page.goto(f"{page.url}&of=q7&of=q0.01")
    expect(page.locator(".refused")).to_contain_text("q7")
    expect(page.locator(".asked:not(.refused) dd")).to_contain_text(re.compile(r"\d"))


def test_the_view_outlasts_a_change_of_output_a_reload_back_and_the_token_form(page, served):
    def check():
        expect(page.locator("#chance dt")).to_have_text("P(noisy ≤ 2.5)")
        expect(box(page, "x")).to_have_value("0.9")
        expect(page.locator("#inputs select")).to_have_value(CHOICES[1])
        expect(page.locator(".asked")).to_have_count(1)

    box(page, "x").fill("0.9")
    page.select_option("#inputs select", CHOICES[1])
    page.fill("#threshold", "2.5")
    ask(page, "q0.01")
    page.select_option("#output", "count")
    expect(page.locator("#chance dt")).to_contain_text("P(count ≤")
    page.select_option("#output", "noisy")
    check()
    page.wait_for_url(re.compile("output=noisy.*of=q0.01"))
    link = page.url
    assert served.token not in link
    page.reload()
    check()
    page.goto(f"{served.base}/healthz")
    page.go_back()
    check()

    page.goto("about:blank")
    page.context.clear_cookies()
    page.goto(link)
    for token in ("mistyped", served.token):
        expect(page.get_by_text("That token is wrong")).to_have_count(int(token == served.token))
        page.fill("[name=token]", token)
        page.keyboard.press("Enter")
    check()


@pytest.mark.parametrize(("value", "reason"), [("", "Give a value for x"), ("2", "Refused")])
def test_no_old_answer_stays_beside_an_empty_or_refused_input(page, value, reason):
    page.route("**/predict", lambda route: route.fulfill(status=422, json={"detail": reason}))
    box(page, "x").fill(value)
    expect(page.locator("#caution")).to_contain_text(reason)
    assert set(page.locator("#answers dd").all_inner_texts()) == {"–"}
    assert page.locator("#curve").count() == 0
    page.unroute("**/predict")
    box(page, "x").fill("0.5")
    expect(page.locator("#chance dd")).to_contain_text("%")


@pytest.mark.parametrize("control", ["#threshold", "#threshold-slider"])
def test_arrow_keys_move_the_threshold_by_a_step_that_suits_the_output(page, control):
    page.press(control, "ArrowUp")
    assert 1 < float(page.input_value("#threshold")) < 1.3
    expect(page.locator("#chance dt")).to_contain_text(page.input_value("#threshold"))
    page.press(control, "ArrowDown")
    expect(page.locator("#chance dt")).to_have_text("P(noisy ≤ 1)")


@pytest.mark.parametrize("width", [1280, 390])
def test_a_long_choice_is_shown_whole(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.select_option("#inputs select", CHOICES[1])
    spelled = page.locator(".choice small")
    expect(spelled).to_have_text(CHOICES[1])
    assert spelled.evaluate("node => node.scrollWidth <= node.clientWidth")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_report_shows_its_progress_and_then_the_verdicts_that_the_page_has(page):
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Report").click()
    expect(opened.value.locator("h1")).to_have_text("Making the report")
    expect(opened.value.locator("#summary")).to_be_visible(timeout=280_000)  # five outputs
    report = opened.value.content()
    opened.value.close()
    for output, word in {"fixed": "constant", "rough": "add points", "exact": "trust it"}.items():
        page.select_option("#output", output)
        expect(page.locator("#verdict")).to_have_text(word)
        assert f"<span>{output}</span><h2>{word}</h2>" in report
    expect(page.locator("#quality")).to_contain_text("of its variation")


def test_an_unknown_id_is_explained(page, served):
    page.goto(f"{served.base}/#nosuch")
    expect(page.locator("#unknown")).to_contain_text("There is no campaign “nosuch”")
    expect(page.locator("#explorer")).to_be_hidden()
    page.goto(f"{served.base}/api/v1/campaigns/nosuch/report?wait=false")
    expect(page.get_by_role("alert")).to_contain_text("nosuch")


def test_the_served_report_gains_an_answer_that_cost_no_run(tmp_path):
    x = np.repeat(np.linspace(0, 1, 8), 10)
    runs = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(x)})
    study = campaign.open(campaign.import_runs(runs, "y", tmp_path / "runs.campaign").folder)
    study.fit(workers=1)
    with Service(tmp_path / "queue", study.folder) as service:
        address = (
            f"/api/v1/campaigns/{service.http.get('/api/v1/campaigns').json()[0]['id']}/report"
        )
        assert 'id="risk"' not in service.http.get(address).text
        campaign.propagate(study, "y:below:0")
        assert 'id="risk"' in service.http.get(address).text
