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

_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = "default-src 'self'; base-uri 'none'; frame-ancestors 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COOKIE_SECONDS = 30 * 86400


def add_pages(app: FastAPI, catalogue: Catalogue, token: str, cookie: str) -> None:
    assets = {f.name: f.read_bytes() for f in (files("campaign._service") / "page").iterdir()}
    drawing = asyncio.Lock()  # Matplotlib is not thread-safe, and waiting here blocks no thread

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
    async def get_report(id: str) -> Response:
        """What `campaign report` writes, from the runs and emulators as they are now."""
        layout = catalogue.layout(id)
        if not layout.manifest.exists():
            raise HTTPException(409, "This campaign has not started, so it has no report yet.")
        sources = [layout.manifest, layout.tally, *map(Path, emulator_files(layout).values())]
        versions = tuple(file_version(path) for path in sources)
        async with drawing:
            html = await run_in_threadpool(_report, layout.root, versions)
        return HTMLResponse(html, headers={"Content-Security-Policy": _REPORT_POLICY})


@functools.lru_cache(maxsize=8)
def _report(folder: Path, versions: object) -> str:
    from campaign._report.page import report_html

    return valid_utf8(report_html(folder, fit=False))
