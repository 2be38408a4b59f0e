"""The live page, in Chromium."""

import re
import signal
import socket

import pytest

import campaign
from tests.support.browser import browse, expect
from tests.support.campaigns import edit, wait_until, write_campaign
from tests.support.service import KERNEL, Service

pytestmark = pytest.mark.slow

SLOW = "import time\ndef simulate(x, rng):\n    time.sleep(0.05)\n    return rng.normal()"


def test_progress_advances_and_a_slider_moves_the_law(service, fitted, tmp_path):
    running = service.submit(write_campaign(tmp_path, SLOW, replicates=5000))
    with browse(service.url) as visit:
        page = visit.page
        card = page.locator(f"[data-id='{running}']")

        def progress():
            return float(card.get_by_role("progressbar").get_attribute("aria-valuenow"))

        first = wait_until(progress)
        wait_until(lambda: progress() > first)
        assert "–" not in card.locator("dl").inner_text()  # so it has a rate, and a time left
        campaign.cancel(running, queue=service.queue)
        expect(card).to_contain_text("It was ended with campaign cancel")
        assert service.token not in page.url

        page.get_by_role("link", name=fitted.name).click()
        page.select_option("#output", "y")
        page.locator("#chance", has_text="P(y ≤").wait_for()
        page.select_option("#inputs select", "b")
        page.fill("#threshold", "390000000")
        page.locator("#chance", has_text="P(y ≤ 3.9e8)").wait_for()
        page.fill("#threshold", "11")
        page.locator("#chance", has_text="P(y ≤ 11)").wait_for()
        curve = page.get_attribute("#curve", "d")
        page.get_by_role("slider", name="x", exact=True).fill("800")
        law = campaign.open(fitted.folder).emulator("y").predict({"x": 0.8, "kind": "b"})
        page.locator("#chance dd", has_text=f"{100 * law.cdf(11):.3g}%").wait_for()
        assert page.get_attribute("#curve", "d") != curve
        page.locator("#chance small", has_text=" to ").wait_for()

        page.locator("#logs summary").first.click()
        assert fitted.name in page.inner_text("#logs")  # the same markup, as text
        assert page.locator("main img").count() == 0
        page.set_viewport_size({"width": 360, "height": 740})
        for view in ("#campaign", "#queue"):
            page.wait_for_selector(view)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            page.evaluate("location.hash = ''")
        assert visit.problems == []
        assert all(request.startswith(service.base) for request in visit.requests)

        page.context.clear_cookies()
        page.reload()
        page.fill("[name=token]", service.token)
        page.keyboard.press("Enter")
        page.wait_for_selector("#cards article")


def test_a_hung_or_killed_service_is_said_to_be_lost_and_its_figures_stale(tmp_path):
    with Service(tmp_path / "queue", "--workers", 1) as service, browse(service.url) as visit:
        service.submit(write_campaign(tmp_path, SLOW, replicates=5000))
        page, card = visit.page, visit.page.locator("#cards article")
        for ending in (signal.SIGSTOP, signal.SIGKILL):
            expect(page.locator("#link")).to_have_text("Live")
            expect(card.locator("dl")).not_to_contain_text("–")
            service.process.send_signal(ending)
            expect(page.locator("#contact")).to_contain_text(re.compile(r"lost since \d+:\d\d"))
            expect(page.locator("#link")).to_have_text("Contact lost")
            expect(card.locator(".badge")).to_have_text("last seen running")
            assert card.locator("dd").all_inner_texts()[2:] == ["–", "–"]  # rate and time left
            expect(card.locator(".progress")).not_to_have_css("opacity", "1")
            service.process.send_signal(signal.SIGCONT)


def test_a_campaign_shows_no_rate_while_an_urgent_one_holds_the_workers(service, tmp_path):
    files = [write_campaign(tmp_path / name, SLOW, replicates=5000) for name in ("calm", "urgent")]
    calm = service.submit(files[0])
    with browse(service.url) as visit:
        figures = visit.page.locator(f"[data-id='{calm}'] dl")
        expect(figures).not_to_contain_text("–")
        urgent = service.submit(files[1], priority=5)
        expect(figures).to_contain_text(re.compile("–.*Time left–"))
        campaign.cancel(urgent, queue=service.queue)
        expect(figures).not_to_contain_text("–")
        campaign.cancel(calm, queue=service.queue)


FAILING = """
    import pathlib
    def simulate(x, rng):
        attempt = pathlib.Path(__file__).with_name("attempt").read_text()
        print("attempt", attempt)
        if x > 0.75:
            raise ValueError("no convergence")
        if x < 0.125 and attempt == "one":
            raise OSError("no licence")
        return {"y": rng.normal(), "z": rng.normal()}
"""


def test_each_cause_of_failure_shows_inputs_and_the_logs_of_the_latest_attempt(service, tmp_path):
    file = write_campaign(tmp_path, FAILING, points=8, replicates=6, rest=KERNEL)
    (tmp_path / "attempt").write_text("one")
    entry = service.ended(service.submit(file))
    with browse(f"{service.url}#{entry.id}") as visit:
        logs = visit.page.locator("#logs details")
        for cause in ("no convergence", "no licence"):
            expect(logs.filter(has_text=cause)).to_have_count(3)
        titles = logs.filter(has_text="no convergence").locator("summary").all_inner_texts()
        assert len({title.partition(",")[0] for title in titles}) == 2  # both points that fail so
        summary = logs.filter(has_text="no licence").first.locator("summary").inner_text()
        point, x = re.fullmatch(r"Point (\d+), replicate \d+ x\s=\s(.+)", summary).groups()
        inputs = campaign.open(entry.folder).inputs
        assert float(x) == pytest.approx(inputs["x"][int(point)], rel=1e-5)

        (tmp_path / "attempt").write_text("two")
        service.ended(service.submit(file, retry_failed=True))
        expect(logs.filter(has_text="attempt two")).to_have_count(3)
        expect(logs).to_have_count(3)


def test_an_output_that_is_removed_from_the_file_is_no_longer_served(service, tmp_path):
    z = "z = { pattern = 'z=(.+)' }"
    rest = f"{KERNEL}\n[outputs]\ny = {{ pattern = 'y=(.+)' }}\n{z}"
    simulator = 'command = "echo y={{ x }}; echo z={{ seed }}"'
    file = write_campaign(tmp_path, simulator=simulator, rest=rest)
    id = service.ended(service.submit(file)).id
    address = f"/api/v1/campaigns/{id}"
    assert list(service.http.get(address).json()["emulators"]) == ["y", "z"]
    with browse(f"{service.url}#{id}?output=z") as visit:
        expect(visit.page.locator("#chance")).to_contain_text("P(z ≤")
        edit(file, z, "")
        service.ended(service.submit(file))
        expect(visit.page.locator("#output option")).to_have_text(["y"])
        expect(visit.page.locator("#chance")).not_to_contain_text("P(z ≤")
    assert list(service.http.get(address).json()["emulators"]) == ["y"]
    refusal = service.http.post(f"{address}/predict", json={"at": {"x": 0.5}, "output": "z"})
    assert (refusal.status_code, "no emulator of 'z'" in refusal.text) == (422, True)


def test_a_run_in_progress_is_shown_with_its_node_and_folder(service, tmp_path):
    simulator = 'command = "sleep 600; echo {{ x }} {{ seed }}"\nrestart.files = "state"'
    running = service.submit(write_campaign(tmp_path, simulator=simulator))
    with browse(f"{service.url}#{running}") as visit:
        row = visit.page.locator("#run-rows tr").first
        expect(row).to_contain_text(f"running{socket.gethostname()}")
        expect(row).to_contain_text("study.campaign/active/0-0")
        expect(visit.page.locator("#runs-note")).to_contain_text("core-hours spent")
        campaign.cancel(running, queue=service.queue)
        expect(visit.page.locator("#run-rows")).not_to_contain_text("running")
        assert visit.problems == []
