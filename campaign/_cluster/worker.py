"""The program of a worker that Campaign starts. It never outlives its scheduler."""

import argparse
import asyncio
import json
import os
import queue
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NoReturn

from campaign._cluster import worker_state
from campaign._cluster.owned import DASK_CONFIG, HTTP_ADDRESS
from campaign._cluster.systems.base import START_VARIABLE
from campaign._simulate.processes import reduce_garbage_collection

_JOIN_SECONDS = 60
_HEARTBEAT_SECONDS = 10
_SAVING_SECONDS = 2  # of the walltime, kept for handing in the last results


def main() -> None:
    reduce_garbage_collection()
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "scheduler", help='its address, or "-" to read that and the keys from stdin'
    )
    parser.add_argument("--name")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--memory", type=int)
    parser.add_argument("--gpus", type=int)
    parser.add_argument("--keys", type=Path)
    parser.add_argument("--walltime", type=float)
    parser.add_argument("--interface")
    options, _ = parser.parse_known_args()  # dask-jobqueue adds options of its own
    signal.signal(signal.SIGTERM, lambda *_: _exit())
    if options.walltime:
        started = float(os.environ.get(START_VARIABLE) or time.time())
        worker_state.deadline = started + options.walltime - _SAVING_SECONDS
    if options.scheduler == "-":
        lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=_read_stdin, args=[lines], daemon=True).start()
        import distributed  # noqa: F401  (slow, so done while the scheduler is still starting)

        options.scheduler, keys = json.loads(lines.get())
    elif options.keys.exists():
        keys = options.keys.read_text()
    else:
        sys.exit(f"This node cannot see {options.keys}. Put the campaign on a shared file system.")
    asyncio.run(_work(options, keys))


def _read_stdin(lines: "queue.SimpleQueue[bytes]") -> None:
    """The driver sends one line, then holds stdin open for as long as it lives."""
    for line in sys.stdin.buffer:
        lines.put(line)
    _exit()


def _exit() -> NoReturn:
    """Exit at once: Dask's own closing waits for running tasks."""
    worker_state.release_idle()
    os._exit(0)


async def _work(options: argparse.Namespace, keys: str) -> None:
    import dask
    from distributed import Security, Status, Worker
    from distributed.comm.addressing import get_address_host
    from distributed.utils import get_ip, get_ip_interface

    class QuietWorker(Worker):
        """Each heartbeat costs the driver a millisecond, and Dask asks for up to two a second."""

        async def heartbeat(self) -> None:
            await super().heartbeat()
            timer = self.periodic_callbacks["heartbeat"]
            timer.callback_time = max(timer.callback_time, 1000 * _HEARTBEAT_SECONDS)

    dask.config.set(DASK_CONFIG)
    toward = get_address_host(options.scheduler)  # with no host, Dask listens on every interface
    certificate = keys[keys.index("-----BEGIN CERTIFICATE") :]
    security = Security(
        require_encryption=True,
        tls_ca_file=certificate,
        tls_worker_cert=certificate,
        tls_worker_key=keys,
    )
    with tempfile.TemporaryDirectory(prefix="campaign-") as unused:  # nothing spills to disk
        worker = await QuietWorker(
            options.scheduler,
            name=options.name,
            nthreads=options.threads,
            resources={
                "cores": options.cores,
                **({"memory": options.memory} if options.memory else {}),
                **({"gpus": options.gpus} if options.gpus else {}),
            },
            memory_limit=0,
            data=dict,
            local_directory=unused,
            security=security,
            protocol="tls",
            host=get_ip_interface(options.interface) if options.interface else get_ip(toward),
            dashboard=False,
            dashboard_address=HTTP_ADDRESS,
            death_timeout=_JOIN_SECONDS,
        )
    worker_state.opened = time.time()
    while worker.status in (Status.running, Status.paused):
        if worker.status == Status.paused and not worker.state.executing and not worker.data:
            print("Leaving: too little walltime is left for another run.", flush=True)
            break
        await asyncio.sleep(0.2)
    _exit()


if __name__ == "__main__":
    main()
