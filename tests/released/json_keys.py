"""Every key in the JSON of the commands and routes, found by calling each one."""

import json

from typer.testing import CliRunner

from campaign._cli import make_app
from tests.support.service import Service

# In order, on the campaigns of `folders.tar.gz`.
COMMANDS = """
status done/done.toml
logs done/done.toml
replay done/done.toml 0 0
predict done/done.toml --at x=0.5 --at z=0.5 --quantile 0.9 --below 3 --above 3
sensitivity done/done.toml
validate done/done.toml --method kernel --no-refit --threshold 3 {cluster}
fit done/done.toml {cluster}
export done/done.toml runs.csv
import runs.csv --output y --dir imported.campaign
check waiting/waiting.toml {cluster}
run waiting/waiting.toml {cluster}
resume waiting/waiting.toml {cluster}
fit waiting/waiting.toml {cluster}
report waiting/waiting.toml --no-fit
refine waiting/waiting.toml --budget 10 {cluster}
optimize waiting/waiting.toml --of y --limit y:q0.9<=4 --confirm 10 {cluster}
submit function/study.toml --queue queue
cancel function/study.toml --queue queue
queue --queue queue
"""
CAMPAIGN = "/api/v1/campaigns/{id}"
PAGES = ["/", "/metrics", "/openapi.json", f"{CAMPAIGN}/report"]
GETS = ["/healthz", "/api/v1/campaigns", CAMPAIGN, f"{CAMPAIGN}/failures?limit=2&offset=1"]
POINT = {"x": 0.5, "z": 0.5}
QUERIES = [
    {"at": POINT, "output": "y", "below": [3], "above": [3], "band": True, "density": True},
    {"points": [POINT], "quantiles": [0.9], "widen": True},
]


def keys(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from keys(f"{path}[]", item)


def command_keys(scheduler):
    """Call it in the unpacked archive."""
    app = make_app()
    for line in COMMANDS.strip().splitlines():
        words = line.format(cluster=f"--scheduler {scheduler}").split()
        result = CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False)
        yield from keys(f"$ {words[0]} ", json.loads(result.stdout))


def route_keys(released):
    with Service(released / "queue", released / "done/done.toml") as service:
        (entry,) = service.http.get("/api/v1/campaigns").json()

        def ask(method, route, **options):
            return service.http.request(method, route.format(**entry), **options).raise_for_status()

        for route in PAGES:
            yield f"GET {route} {ask('GET', route).headers['content-type'].split(';')[0]}"
        for line in ask("GET", "/metrics").text.splitlines():
            yield from [f"GET /metrics {line}"] * line.startswith("# TYPE")
        for route in GETS:
            yield from keys(f"GET {route} ", ask("GET", route).json())
        for query in QUERIES:
            answer = ask("POST", f"{CAMPAIGN}/predict", json=query).json()
            yield from keys(f"POST {CAMPAIGN}/predict ", answer)
        yield from keys("a refusal ", service.http.get("/api/v1/campaigns/none").json())
