"""HTTP, against the shared service."""

import asyncio
import http.client
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from fastapi import HTTPException

import campaign
import emulators
from campaign._service.predicting import Batcher, Query, _density
from tests.support.campaigns import write_campaign
from tests.support.exact import normal_emulator

AT = {"x": 0.5, "kind": "b"}
GOOD = {"at": AT, "output": "y"}


@pytest.fixture
def address(fitted):
    return f"/api/v1/campaigns/{fitted.id}"


@pytest.fixture
def predict(service, address):
    def predict(**query):
        return service.http.post(f"{address}/predict", json=query).raise_for_status().json()

    return predict


def raw(service, method, path, headers=(), body=None):
    """A request just as it is written, which httpx would tidy or refuse."""
    connection = http.client.HTTPConnection("127.0.0.1", service.port, timeout=120)
    try:
        headers = {"Authorization": f"Bearer {service.token}", **dict(headers)}
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def test_it_listens_on_loopback_and_prints_the_tunnel(service, fitted):
    sockets = psutil.Process(service.process.pid).net_connections()
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    assert f"ssh -N -L {service.port}:127.0.0.1:{service.port} " in "".join(service.output)
    assert (service.queue / "token").stat().st_mode & 0o777 == 0o600


def test_all_but_healthz_needs_the_token_from_a_header_a_query_or_a_cookie(service, address):
    paths = ["/", "/metrics", "/openapi.json", "/static/main.js", address, f"{address}/report"]
    with service.client() as stranger:
        assert stranger.get("/healthz").json() == {"status": "ok"}
        assert {stranger.get(path).status_code for path in paths} == {401}
        assert stranger.post(f"{address}/predict", json=GOOD).status_code == 401
        for wrong in ("", "é", service.token[:-1]):
            assert stranger.get(address, params={"token": wrong}).status_code == 401
            header = {"Authorization": f"Bearer {wrong}x".encode()}
            assert stranger.get(address, headers=header).status_code == 401
        assert stranger.get(address, headers={"Authorization": f"token {service.token}"}).is_success
        assert "HttpOnly" in stranger.get(service.url).headers["set-cookie"]
        assert stranger.get(address).is_success


def test_only_loopback_names_are_answered(service):
    assert raw(service, "GET", "/healthz", {"Host": "localhost:9000"})[0] == 200
    for host in ("example.invalid", "localhost.example.invalid"):
        status, text = raw(service, "GET", "/healthz", {"Host": host})
        assert (status, "Host" in text) == (400, True)


def test_status_failures_and_metrics_agree_with_the_folder(service, fitted, address):
    study = campaign.open(fitted.folder)
    status, failures = study.status(), study.failures()
    assert asdict(service.entry(fitted.id)) in service.http.get("/api/v1/campaigns").json()
    detail = service.http.get(address).json()
    assert detail["status"] == asdict(status)
    assert detail["emulators"]["y"]["inputs"]["x"]["high"] == 1
    page = service.http.get(f"{address}/failures?offset=1&limit=2").json()
    assert len(failures) > 3
    assert page == {"total": status.failed, "runs": [asdict(run) for run in failures[1:3]]}
    metrics = service.http.get("/metrics").text.splitlines()
    assert f'campaign_runs{{campaign="{fitted.id}",status="done"}} {status.done}' in metrics
    sample = r'# (HELP|TYPE) .+|\w+(\{(\w+="[\w-]+",?)+\})? [\d.e+-]+'
    assert all(re.fullmatch(sample, line) for line in metrics)


@pytest.mark.slow
def test_a_failure_that_is_not_utf8_is_still_shown(service, tmp_path):
    model = "import os\ndef simulate(x): raise ValueError(os.fsdecode(b'caf\\xe9'))"
    entry = service.ended(service.submit(write_campaign(tmp_path, model)), "failed")
    assert service.http.get("/api/v1/campaigns").is_success
    for route in ("failures", "report"):
        assert "caf?" in service.http.get(f"/api/v1/campaigns/{entry.id}/{route}").text


def test_predictions_are_the_emulators_own(fitted, predict):
    emulator = campaign.open(fitted.folder).emulator("y")
    law = emulator.predict(AT)
    one = predict(**GOOD, quantiles=[0.99], below=[8], above=[-1.5], band=True, density=True)
    expected = [law.mean(), law.std(), law.ppf(0.99), law.cdf(8), law.sf(-1.5)]
    names = ["mean", "std", "q0.99", "below:8", "above:-1.5"]
    assert [one[name] for name in names] == pytest.approx(expected)
    assert one["band"]["mean"] == pytest.approx(emulator.band(AT, lambda law: law.mean()))
    y, pdf = np.array(one["density"]["y"]), np.array(one["density"]["pdf"])
    assert np.trapezoid(pdf, y) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(y * pdf, y) == pytest.approx(law.mean(), rel=0.01)
    assert predict(**GOOD, widen=True)["std"] == pytest.approx(
        emulator.predict(AT, widen=True).std()
    )
    points = [{"x": x, "kind": "b"} for x in np.linspace(0, 1, 50)]
    batch = predict(points=points, output="y")
    assert batch["q0.5"] == pytest.approx(emulator.predict(points).median())
    assert batch["outside"] == []
    assert predict(at={**AT, "x": 7}, output="y")["outside"] == ["x"]


def test_a_count_has_a_probability_at_each_whole_number(fitted, predict):
    density = predict(at=AT, output="n", density=True)["density"]
    law = campaign.open(fitted.folder).emulator("n").predict(AT)
    assert density["whole"]
    assert density["pdf"] == pytest.approx(law.pmf(density["y"]))


def test_a_law_that_overflowed_has_no_density():
    overflowed = SimpleNamespace(ppf=lambda levels: np.full((1, 2), np.nan), integer=True)
    with pytest.raises(HTTPException, match="too far outside"):
        _density(overflowed)


def test_a_count_past_64_bits_has_a_density():
    vast = SimpleNamespace(
        ppf=lambda levels: np.array([[0, 1e30]]), cdf=lambda y: y[None] / 1e30, integer=True
    )
    assert _density(vast)["pdf"][0] * 1e30 == pytest.approx(1)


def test_it_answers_any_quantity_and_refuses_a_bad_one(service, address, fitted, predict):
    law = campaign.open(fitted.folder).emulator("y").predict(AT)
    low, high = law.interval(0.5)
    text = f"between:{low}:{high}"
    assert predict(**GOOD, of=[text])[text] == pytest.approx(0.5)
    assert predict(points=[AT] * 2, output="y", of=[f"y:{text}"])[text] == pytest.approx([0.5] * 2)
    refusal = service.http.post(f"{address}/predict", json=GOOD | {"of": ["between:2:1"]})
    assert (refusal.status_code, "lower end first" in refusal.text) == (422, True)


def test_twenty_clients_at_once_each_get_their_own_answer(fitted, predict):
    points = [{"x": x, "kind": "b"} for x in np.linspace(0, 1, 100)]
    with ThreadPoolExecutor(20) as clients:
        means = list(clients.map(lambda at: predict(at=at, output="y")["mean"], points))
    assert means == pytest.approx(campaign.open(fitted.folder).emulator("y").predict(points).mean())


def test_answers_past_the_reach_of_the_runs_are_named(predict):
    rare = {"output": "y", "quantiles": [0.5, 0.99999], "above": [8, 1000]}
    for where in ({"at": AT}, {"at": AT, "band": True}, {"points": [AT, AT]}):
        assert predict(**where, **rare)["past_reach"] == ["q0.99999", "above:1000"]
        assert "past_reach" not in predict(**where, output="y", above=[8])


def pooled(emulator, points):
    async def together():
        pool = Batcher()
        answers = (pool.answer(emulator, Query(at=at)) for at in points)
        return await asyncio.gather(*answers, return_exceptions=True)

    with ThreadPoolExecutor(1) as thread:  # another test may have left a loop in this one
        return thread.submit(asyncio.run, together()).result()


def test_a_number_sent_as_text_spoils_none_that_arrive_with_it():
    emulator = normal_emulator({"k": emulators.Input(choices=(1, 2))}, lambda one, two: 5 * two)
    answers = pooled(emulator, [{"k": "1"}, {"k": 2}])
    assert [answer["mean"] for answer in answers] == pytest.approx([0, 5], abs=1e-6)


def test_a_bad_point_spoils_none_that_arrive_with_it(fitted):
    emulator = campaign.open(fitted.folder).emulator("y")
    points = [AT, {"x": 0.5}, {**AT, "x": 0.9}]
    first, bad, last = pooled(emulator, points)
    assert isinstance(bad, HTTPException)
    assert [first["mean"], last["mean"]] == pytest.approx(emulator.predict(points[::2]).mean())


def test_a_refit_is_picked_up_and_a_damaged_file_is_named(service, fitted, address, predict):
    path = campaign.open(fitted.folder).folder / "emulators/y.npz"
    original, before = path.read_bytes(), predict(**GOOD)["mean"]
    x = {"x": [0, 0.5, 1], "kind": ["b"] * 3}
    try:
        emulators.fit(x, np.random.default_rng(0).normal(500, 1, (3, 30)), "kernel").save(path)
        assert predict(**GOOD)["mean"] == pytest.approx(500, abs=1)
        path.write_bytes(original[:100])
        refusal = service.http.post(f"{address}/predict", json=GOOD)
        assert (refusal.status_code, "y.npz" in refusal.text) == (409, True)
        assert list(service.http.get(address).json()["emulators"]) == ["n"]
    finally:
        path.write_bytes(original)
    assert predict(**GOOD)["mean"] == before


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 400, "Invalid JSON"),
        (b"\xff\xfe", 400, "Invalid JSON"),
        (b'{"at":' + b"[" * 100_000, 400, "recursion limit"),
        (b"[]", 422, "should be an object"),
        ({"output": "y"}, 422, "give either"),
        ({"at": AT}, 422, "Name one of: n, y"),
        ({**GOOD, "output": "../plan"}, 422, "no emulator of '../plan'"),
        ({**GOOD, "quantile": 1}, 422, "quantile: unknown key"),
        ({**GOOD, "quantiles": [99]}, 422, "quantiles.0: Input should be less than or equal to 1"),
        ({**GOOD, "below": [0] * 101}, 422, "at most 100"),
        ({**GOOD, "at": {"x": 0.5}}, 422, "Missing input 'kind'"),
        ({**GOOD, "at": {**AT, "z": 1}}, 422, "Unknown input 'z'"),
        ({**GOOD, "at": {**AT, "kind": "c"}}, 422, "must be one of"),
        ({**GOOD, "at": {**AT, "x": "wide"}}, 422, "'x'"),
        ({**GOOD, "at": {**AT, "x": [1, 2]}}, 422, "at.x"),
        ({**GOOD, "at": {**AT, "x": float("nan")}}, 422, "finite"),
        ({**GOOD, "at": {**AT, "x": 10**400}}, 422, "at.x"),
        ({"output": "y", "points": [AT, {"x": 1}]}, 422, "Missing input 'kind'"),
        ({"output": "y", "points": [AT] * 10_001}, 422, "at most 10000"),
        ({"output": "y", "points": [AT], "band": True}, 422, "for one point"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_told_its_cause(service, address, body, status, cause):
    content = body if isinstance(body, bytes) else json.dumps(body)
    response = service.http.post(f"{address}/predict", content=content)
    assert response.status_code == status
    assert cause in response.json()["detail"]


def test_an_oversized_request_is_refused_before_it_is_read(service, address):
    status, text = raw(service, "POST", f"{address}/predict", {"Content-Length": str(10**12)})
    assert (status, "4,000,000 bytes" in text) == (413, True)
    chunked = service.http.post(f"{address}/predict", content=iter([b" " * 1_000_001] * 4))
    assert chunked.status_code == 413
    assert raw(service, "GET", "/metrics?" + "a" * 5000)[0] == 414
    assert "limit:" in service.http.get(f"{address}/failures?limit=1001").json()["detail"]


@pytest.mark.parametrize(
    "path",
    ["/static/../folder.py", "/static/..%2Ffolder.py", "/api/v1/campaigns/..%2Ftoken", "/docs"]
    + [f"/api/v1/campaigns/{id}/report" for id in ("..", "%00", "%2E%2E")],
)
def test_no_address_reaches_another_file(service, path):
    assert raw(service, "GET", path)[0] == 404


def test_the_openapi_document_lists_every_route(service):
    document = service.http.get("/openapi.json").json()
    routes = {(verb, path) for path, verbs in document["paths"].items() for verb in verbs}
    one = "/api/v1/campaigns/{id}"
    paths = ["/healthz", "/metrics", "/api/v1/campaigns", one, f"{one}/failures", f"{one}/report"]
    paths.append(f"{one}/runs")
    assert routes == {
        ("post", f"{one}/predict"),
        ("post", f"{one}/draw"),
        *(("get", path) for path in paths),
    }
    used = set(re.findall(r'"\$ref": "([^"]+)"', json.dumps(document)))
    assert used <= {f"#/components/schemas/{name}" for name in document["components"]["schemas"]}
    assert document["security"] == [{"token": []}]
