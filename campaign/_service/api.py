"""`/api/v1`, `/healthz` and `/metrics`. No route changes anything, or runs user code."""

import functools
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi import Query as Parameter
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json
from starlette.requests import ClientDisconnect

from campaign._emulate.current import curve_staleness, staleness
from campaign._emulate.verdict import Verdict, curve_info, verdict_in, verdict_of
from campaign._service import metrics, predicting, whole_runs
from campaign._service.catalogue import (
    MAX_LOADED,
    Catalogue,
    current_emulator,
    emulator_files,
    load_emulator,
    load_joint,
)
from campaign._service.folder import valid_utf8
from campaign._service.guard import MAX_BODY_BYTES, TOO_LARGE, Guard
from campaign._service.pages import add_pages
from campaign._service.queueing import Entry
from campaign._spec.derived import curves_among
from campaign._store.definitions import definition
from campaign._store.failures import Failure, failed_runs
from campaign._store.manifest import read_manifest
from campaign._store.results import FAILED
from campaign._store.validity import judged_snapshot
from campaign._study.activity import Activity, Run
from campaign._util.errors import CampaignError
from emulators import Emulator, Input

CAMPAIGNS = "/api/v1/campaigns"
MAX_FAILURES = 1000
_EXAMPLES_PER_CAUSE = 3


@dataclass(frozen=True)
class Fitted:
    """An output's emulator.

    `newer_runs` have finished since it was fitted. `redefined` says that `[outputs]` has changed
    how the output is read.
    """

    inputs: dict[str, Input]
    info: dict[str, Any]
    newer_runs: int
    redefined: bool
    verdict: Verdict


@dataclass(frozen=True, kw_only=True)
class Detail(Entry):
    """A campaign, with a description of each emulator that it has."""

    emulators: dict[str, Fitted]
    curves: dict[str, Fitted]


@dataclass(frozen=True)
class FailedRun(Failure):
    """A failed run, with the inputs of its point."""

    inputs: dict[str, Any]


@dataclass(frozen=True)
class Failures:
    total: int
    runs: list[FailedRun] | list[Failure]


class Prediction(BaseModel):
    """Numbers for `at`, and lists for `points`. Also one key for each question: `q0.99`,
    `below:0`, `above:0`."""

    model_config = ConfigDict(extra="allow")

    output: str
    mean: float | list[float] | list[list[float]]
    std: float | list[float] | list[list[float]] | None = Field(
        None, description="Not of a chance."
    )
    along: str | None = Field(None, description="Of a curve, whose answers have a value per step.")
    coordinates: list[float] | None = None
    outside: list[str] = Field(
        description="Inputs past their ranges or far from every run, where answers are a guess."
    )
    band: dict[str, tuple[float, float]] | None = None
    density: dict[str, list[float] | bool] | None = Field(None, description="`y`, `pdf`, `whole`")
    quantities: list[dict[str, str | bool]] | None = Field(
        None, description="For each text in `of`: its answer's `key`, a `label` and `is_chance`."
    )


class Refusal(BaseModel):
    detail: str = Field(description="The cause, and the cure.")


def make_app(catalogue: Catalogue, token: str, cookie: str) -> Guard:
    app = FastAPI(
        title="Campaign",
        version=version("campaign-emulators"),
        openapi_url="/openapi.json",
        docs_url=None,  # both viewers load scripts from other hosts
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": Refusal, "description": "Refused"}},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.predictions = 0
    _add_monitoring(app, catalogue)
    _add_predictions(app, catalogue)
    _add_campaigns(app, catalogue)
    add_pages(app, catalogue, token, cookie)
    app.add_exception_handler(RequestValidationError, _bad_parameter)
    for kind in (CampaignError, OSError):
        app.add_exception_handler(kind, _conflict)
    document = app.openapi()  # FastAPI keeps this object, and serves it
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    return Guard(app, token, cookie)


def _add_monitoring(app: FastAPI, catalogue: Catalogue) -> None:
    @app.get("/healthz", openapi_extra={"security": []})
    async def health() -> dict[str, str]:
        """Whether the service answers. It needs no token."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse)
    def prometheus_metrics() -> Response:
        text = metrics.exposition(catalogue.entries(), app.state.predictions)
        return Response(text, media_type=metrics.CONTENT_TYPE)


def _add_predictions(app: FastAPI, catalogue: Catalogue) -> None:
    batcher = predicting.Batcher()
    # The body is read here, not by FastAPI, to bound it and to take it with any content type.
    body = {"application/json": {"schema": predicting.Query.model_json_schema()}}

    @app.post(
        CAMPAIGNS + "/{id}/predict",
        response_model=Prediction,
        openapi_extra={"requestBody": {"required": True, "content": body}},
    )
    async def predict(id: str, request: Request) -> Response:
        """Predict an output's distribution at one point or several, with the saved emulator."""
        layout = catalogue.layout(id)
        query = predicting.parse(await _body(request), predicting.Query)
        if whole_runs.is_plain(layout, query):
            answers = await of_one_output(*current_emulator(layout, query.output), query)
        else:
            answers = await run_in_threadpool(whole_runs.answer, layout, query)
        app.state.predictions += len(query.points or [query.at])
        return Response(to_json(answers, inf_nan_mode="null"), media_type="application/json")

    async def of_one_output(output: str, emulator: Emulator, query: predicting.Query) -> Any:
        if query.points or query.band or query.density:
            answers = await run_in_threadpool(predicting.answer, emulator, query)
        else:
            answers = await batcher.answer(emulator, query)
        if asked := predicting.parsed(output, query):
            answers["quantities"] = predicting.describe(asked, [each.key for each in asked])
        return {"output": output, **answers}

    draw_body = {"application/json": {"schema": whole_runs.DrawQuery.model_json_schema()}}

    @app.post(
        CAMPAIGNS + "/{id}/draw",
        response_model=whole_runs.Draws,
        openapi_extra={"requestBody": {"required": True, "content": draw_body}},
    )
    async def draw(id: str, request: Request) -> Response:
        """Draw whole runs at one point, beside the real runs of the nearest design point."""
        layout = catalogue.layout(id)
        query = predicting.parse(await _body(request), whole_runs.DrawQuery)
        draws = await run_in_threadpool(whole_runs.draw, layout, query)
        return Response(to_json(draws, inf_nan_mode="null"), media_type="application/json")


def _add_campaigns(app: FastAPI, catalogue: Catalogue) -> None:
    verdict = functools.lru_cache(MAX_LOADED)(verdict_of)

    @app.get(CAMPAIGNS)
    def list_campaigns() -> list[Entry]:
        """The queue: unfinished campaigns by priority, then the rest, newest first."""
        return catalogue.entries()

    @app.get(CAMPAIGNS + "/{id}")
    def get_campaign(id: str) -> Detail:
        """One campaign's status, and its emulators' inputs and measured error."""
        entry, emulators = catalogue.entry(id), {}
        done = entry.status.done if entry.status else 0
        files = emulator_files(layout := catalogue.layout(id)) if entry.folder else {}
        manifest = read_manifest(layout) if files and entry.status else None
        for output, path in files.items():
            try:
                emulator = load_emulator(path)
            except HTTPException as error:  # a damaged file must not hide the status
                entry = replace(entry, message=entry.message or error.detail)
                continue
            parser = definition(output, manifest.outputs, manifest.parsers) if manifest else None
            stale = staleness(emulator, done, parser)
            emulators[output] = Fitted(
                emulator.inputs, emulator.info, stale.newer_runs, stale.redefined, verdict(emulator)
            )
        curves = {}
        if entry.status and (joint := load_joint(layout)):
            manifest = manifest or read_manifest(layout)
            for name in joint.coordinates.keys() & curves_among(manifest.outputs):
                parser = definition(name, manifest.outputs, manifest.parsers)
                info, stale = curve_info(joint, name), curve_staleness(joint, name, done, parser)
                curves[name] = Fitted(
                    joint.inputs, info, stale.newer_runs, stale.redefined, verdict_in(info)
                )
        return Detail(**vars(entry), emulators=emulators, curves=dict(sorted(curves.items())))

    @app.get(CAMPAIGNS + "/{id}/runs")
    def list_runs(id: str) -> list[Run]:
        """The runs in progress, then those that wait to go on from their restart files."""
        if not (layout := catalogue.layout(id)).manifest.exists():
            return []
        return [
            replace(run, folder=run.folder and Path(valid_utf8(str(run.folder))))
            for run in Activity(layout).in_progress()
        ]

    @app.get(CAMPAIGNS + "/{id}/failures")
    def list_failures(
        id: str,
        limit: Annotated[int, Parameter(ge=0, le=MAX_FAILURES)] = 100,
        offset: Annotated[int, Parameter(ge=0)] = 0,
        examples: bool = False,
    ) -> Failures:
        """Failed runs in order of point and replicate, with what they printed.

        With `examples=true`, up to three of each cause, with their inputs.
        """
        if not (layout := catalogue.layout(id)).manifest.exists():
            return Failures(0, [])
        snapshot = judged_snapshot(layout)
        runs = failed_runs(snapshot, _EXAMPLES_PER_CAUSE if examples else None)[offset:][:limit]
        runs = [replace(run, cause=valid_utf8(run.cause), log=valid_utf8(run.log)) for run in runs]
        if examples:
            runs = [FailedRun(**vars(run), inputs=snapshot.plan.point(run.point)) for run in runs]
        return Failures(snapshot.count(FAILED), runs)


async def _body(request: Request) -> bytes:
    """Read a body up to the size limit. `Guard` cannot check the length of a chunked one."""
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise HTTPException(413, TOO_LARGE)
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut short.") from None
    return bytes(body)


def _bad_parameter(request: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}."}, 422)


def _conflict(request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": str(error)}, 409)
