"""The routes of the live page and of the reports."""

import asyncio
import functools
from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, HTTPException, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse

from campaign._service.catalogue import Catalogue, emulator_files, file_version
from campaign._service.folder import valid_utf8
from campaign._service.notice import notice
from campaign._util.durable import entries
from campaign._util.errors import CampaignError

_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = "default-src 'self'; base-uri 'none'; frame-ancestors 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COOKIE_SECONDS = 30 * 86400
_QUICK_SECONDS = 0.3  # a report that takes longer shows its progress first
_KEEP_SECONDS = 5  # for which a finished report waits for the page that shows its progress


def add_pages(app: FastAPI, catalogue: Catalogue, token: str, cookie: str) -> None:
    assets = {f.name: f.read_bytes() for f in (files("campaign._service") / "page").iterdir()}
    reports = _Reports(catalogue)

    @app.get("/", include_in_schema=False)
    async def page() -> Response:
        response = HTMLResponse(assets["index.html"], headers={"Content-Security-Policy": _POLICY})
        response.set_cookie(cookie, token, _COOKIE_SECONDS, httponly=True, samesite="strict")
        return response

    @app.get("/static/{name}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in assets or Path(name).suffix not in _TYPES:
            raise HTTPException(404, "The page has no such file.")
        return Response(assets[name], media_type=_TYPES[Path(name).suffix])

    @app.get("/api/v1/campaigns/{id}/report", response_class=HTMLResponse)
    async def get_report(id: str, wait: bool = True) -> Response:
        """What `campaign report` writes, from the runs and emulators as they are now.

        With `wait=false`, a report that takes a while gives a 202 page that shows its progress and
        reloads itself.
        """
        if wait:
            html = await reports.make(id)
        else:
            try:
                build = reports.build(id)
                await asyncio.wait([build], timeout=_QUICK_SECONDS)
                if not build.done():
                    return notice(202, "Making the report", step=reports.steps[id])
                html = build.result()
            except HTTPException as error:
                return notice(error.status_code, "There is no report", error=error.detail)
            except (CampaignError, OSError) as error:
                return notice(409, "There is no report", error=str(error))
        return HTMLResponse(html, headers={"Content-Security-Policy": _REPORT_POLICY})


class _Reports:
    """Makes reports one at a time, and keeps the latest few."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.steps: dict[str, str] = {}  # what is being done, by id
        self._catalogue = catalogue
        self._drawing = asyncio.Lock()  # Matplotlib is not thread-safe, and waiting takes no thread
        self._builds: dict[str, asyncio.Task[str]] = {}
        self._cached = functools.lru_cache(maxsize=8)(self._render)

    async def make(self, id: str) -> str:
        layout = self._catalogue.layout(id)
        if not layout.manifest.exists():
            raise HTTPException(409, "This campaign has not started, so it has no report yet.")
        sources = [layout.manifest, layout.tally, layout.joint, *entries(layout.answers)]
        sources += map(Path, emulator_files(layout).values())
        versions = tuple(file_version(path) for path in sources)
        async with self._drawing:
            return await run_in_threadpool(self._cached, id, layout.root, versions)

    def build(self, id: str) -> "asyncio.Task[str]":
        """Start a report, or join the one under way, however the runs have moved on since."""
        self._catalogue.layout(id)
        if id not in self._builds:
            later = asyncio.get_running_loop().call_later
            self.steps[id] = "Starting."
            self._builds[id] = asyncio.create_task(self.make(id))
            self._builds[id].add_done_callback(lambda _: later(_KEEP_SECONDS, self._builds.pop, id))
        return self._builds[id]

    def _render(self, id: str, folder: Path, versions: object) -> str:
        from campaign._report.page import render

        on_step = functools.partial(self.steps.__setitem__, id)
        return valid_utf8(render(folder, None, fit=False, on_step=on_step))
