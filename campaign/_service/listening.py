"""Run the HTTP server (uvicorn) on loopback, in a thread of its own."""

import contextlib
import getpass
import os
import shlex
import socket
import sys
import threading
import warnings
from collections.abc import Iterator

import uvicorn

from campaign._service.api import make_app
from campaign._service.catalogue import Catalogue
from campaign._service.folder import QueueFolder
from campaign._util.errors import CampaignError
from emulators import ExtrapolationWarning

DEFAULT_PORT = 8765
_HOST = "127.0.0.1"
_SWITCH_SECONDS = 0.001  # a request waits this long for the GIL, many times, while a fit runs
_HEADERS = [
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "no-referrer"),
    ("Cache-Control", "no-store"),
]


@contextlib.contextmanager
def listening(catalogue: Catalogue, queue_dir: QueueFolder, port: int | None) -> Iterator[None]:
    queue_dir.create()
    token = queue_dir.token()
    with _bind(port) as listener, warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # each answer says so itself
        # The store's own filter does not hold while several threads make stores.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        port = listener.getsockname()[1]
        config = uvicorn.Config(
            make_app(catalogue, token, f"campaign-{port}"),  # a browser shares cookies among ports
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,  # it would record tokens
            proxy_headers=False,
            server_header=False,
            headers=_HEADERS,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=2,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        interval = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        print(_greeting(port, token), flush=True)
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(5)
            sys.setswitchinterval(interval)


def _bind(port: int | None) -> socket.socket:
    if port is None:
        with contextlib.suppress(CampaignError):
            return _bind(DEFAULT_PORT)
    # asyncio turns off Nagle's delay, 40 ms a request, only on sockets that name their protocol.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((_HOST, port or 0))
        listener.listen(socket.SOMAXCONN)
    except (OSError, OverflowError) as error:
        listener.close()
        reason = getattr(error, "strerror", error)
        hint = "Choose another with `--port`; 0 takes any free one."
        raise CampaignError(f"Cannot listen on port {port}: {reason}. {hint}") from None
    return listener


def _greeting(port: int, token: str) -> str:
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    host = socket.gethostname()
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST") or host
    jump = ["-J", user + login] if login != host else []
    tunnel = shlex.join(["ssh", "-N", "-L", f"{port}:{_HOST}:{port}", *jump, user + host])
    return (
        f"Campaign is serving at\n  http://{_HOST}:{port}/?token={token}\n"
        f"From another machine, first open a tunnel:\n  {tunnel}"
    )
