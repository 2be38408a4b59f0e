"""Load the service while it runs a campaign, and compare predictions with /healthz.

    python scripts/benchmarks/service_load.py [--clients 20] [--seconds 60]

The clients speak HTTP over bare sockets, since a full client would itself be the bottleneck and
flatter the ratio. The two routes take turns, so that both meet the same background load.
"""

import argparse
import asyncio
import json
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import campaign

TURNS = 6
TARGET = 1 / 3
BUSY_MODEL = """
import time

def simulate(width, span, rng):
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return rng.normal()
"""


@dataclass
class Route:
    request: Callable[[], bytes]
    expected: bytes
    latencies: list[float] = field(default_factory=list)
    failures: int = 0
    seconds: float = 0.0

    @property
    def rate(self) -> float:
        return len(self.latencies) / self.seconds


async def client(port: int, route: Route, until: float) -> None:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        while (start := time.perf_counter()) < until:
            writer.write(route.request())
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
            route.latencies.append(time.perf_counter() - start)
            route.failures += not (head.startswith(b"HTTP/1.1 200") and route.expected in body)
    except (OSError, asyncio.IncompleteReadError):
        route.failures += 1
    writer.close()


async def load(port: int, routes: list[Route], clients: int, seconds: float) -> None:
    for route in routes * TURNS:
        start = time.perf_counter()
        until = start + seconds / TURNS / len(routes)
        await asyncio.gather(*(client(port, route, until) for _ in range(clients)))
        route.seconds += time.perf_counter() - start


def prediction(id: str, token: str) -> bytes:
    at = {"width": random.uniform(20, 40), "span": random.uniform(200, 1000)}
    body = json.dumps({"at": at, "quantiles": [0.99], "below": [0]})
    return (
        f"POST /api/v1/campaigns/{id}/predict HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        f"Authorization: Bearer {token}\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


def wait_for(queue: Path, id: str, condition: Callable[..., bool]) -> int:
    """Return the campaign's finished runs."""
    while True:
        entry = next(entry for entry in campaign.queue(queue) if entry.id == id)
        if entry.state == "failed":
            sys.exit(entry.message)
        if entry.status and condition(entry):
            return entry.status.done
        time.sleep(0.2)


def measure(scratch: Path, greeting: str, clients: int, seconds: float) -> bool:
    [(port, token)] = re.findall(r":(\d+)/\?token=(\w+)", greeting)
    queue = scratch / "queue"
    for name in ("fitted", "busy"):
        campaign.init(scratch / name)
    fitted = campaign.submit(scratch / "fitted/study.toml", queue=queue).id
    wait_for(queue, fitted, lambda entry: entry.state == "done")
    file = scratch / "busy/study.toml"
    file.write_text(file.read_text().replace("replicates = 200", "replicates = 20000"))
    file.with_name("model.py").write_text(BUSY_MODEL)
    busy = campaign.submit(file, queue=queue).id
    before = wait_for(queue, busy, lambda entry: entry.status.done > 0)
    health = Route(lambda: b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n", b'"ok"')
    predict = Route(lambda: prediction(fitted, token), b'"q0.99"')
    asyncio.run(load(int(port), [health, predict], clients, seconds))
    runs = wait_for(queue, busy, lambda entry: entry.state == "running") - before
    for name, route in (("/healthz", health), ("predict", predict)):
        median, tail = 1000 * np.quantile(route.latencies, [0.5, 0.99])
        print(
            f"{name:9} {len(route.latencies):7,} requests, {route.failures} failed, "
            f"{route.rate:6,.0f} a second, median {median:.1f} ms, 99% within {tail:.1f} ms"
        )
    ratio = predict.rate / health.rate
    print(f"ratio {ratio:.2f} (target {TARGET:.2f}); the campaign did {runs:,} runs meanwhile")
    return ratio >= TARGET and runs > 0 and not health.failures + predict.failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        serve = ["serve", "--port", "0", "--queue", f"{scratch}/queue"]
        command = [sys.executable, "-m", "campaign", *serve]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                greeting = service.stdout.readline() + service.stdout.readline()
                met = measure(Path(scratch), greeting, options.clients, options.seconds)
            finally:
                service.terminate()
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
