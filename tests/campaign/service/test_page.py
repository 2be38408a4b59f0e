"""The live page, in Chromium."""

import pytest

import campaign
from tests.support.browser import browse
from tests.support.campaigns import wait_until, write_campaign

pytestmark = pytest.mark.slow

SLOW = "import time\ndef simulate(x, rng):\n    time.sleep(0.05)\n    return rng.normal()"


def test_progress_advances_and_a_slider_moves_the_law(service, fitted, tmp_path):
    running = service.submit(write_campaign(tmp_path, SLOW, replicates=5000))
    with browse(service.url) as visit:
        page = visit.page
        page.set_default_timeout(120_000)
        card = page.locator(f"[data-id='{running}']")

        def progress():
            return float(card.get_by_role("progressbar").get_attribute("aria-valuenow"))

        first = wait_until(progress)
        wait_until(lambda: progress() > first)
        assert "–" not in card.locator("dl").inner_text()  # so it has a rate, and a time left
        campaign.cancel(running, queue=service.queue)
        card.get_by_text("cancelled").wait_for()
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
