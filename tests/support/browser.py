"""Debian's Chromium, driven by Playwright."""

import contextlib
import shutil
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import pytest

# Without these, Chromium itself would call home.
ARGUMENTS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE = 90_000  # ms, for a loaded machine


@dataclass
class Visit:
    """A Playwright `page`, the addresses that it asked for, and what went wrong on it.

    A problem is a script error, a console error, a dialog, or a request to another machine.
    """

    page: object
    requests: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@contextlib.contextmanager
def browse(url, width=1280, height=900, scale=1):
    """Open `url`, or skip the test if there is no browser. No request leaves this machine."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs Chromium on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=ARGUMENTS)
        try:
            viewport = {"width": width, "height": height}
            visit = Visit(browser.new_page(viewport=viewport, device_scale_factor=scale))
            visit.page.set_default_timeout(_PATIENCE)
            _watch(visit)
            visit.page.goto(url)
            yield visit
        finally:
            browser.close()


def expect(locator):
    """Playwright's assertions, which retry until they hold."""
    from playwright.sync_api import expect

    expect.set_options(timeout=_PATIENCE)
    return expect(locator)


def _watch(visit):
    def on_route(route):
        visit.problems.append(f"outside request: {route.request.url}")
        route.abort()

    def on_console(message):
        if message.type == "error":
            visit.problems.append(f"console: {message.text}")

    def on_dialog(dialog):
        visit.problems.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    page = visit.page
    page.route(lambda url: urlsplit(url).hostname not in (None, "127.0.0.1", "localhost"), on_route)
    page.on("request", lambda request: visit.requests.append(request.url))
    page.on("pageerror", lambda error: visit.problems.append(f"script: {error}"))
    page.on("console", on_console)
    page.on("dialog", on_dialog)
