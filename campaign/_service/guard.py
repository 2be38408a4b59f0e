"""Check every request for a loopback host name, the token and a limit on size."""

import re
import secrets
from urllib.parse import parse_qs

from starlette.requests import cookie_parser
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from campaign._service.notice import notice

MAX_BODY_BYTES = 4_000_000
TOO_LARGE = f"The body is too large: the limit is {MAX_BODY_BYTES:,} bytes. Split the batch."

_LOOPBACK = re.compile(rb"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
_MAX_ADDRESS_BYTES = 4096


class Guard:
    """Middleware for the checks. It is plain ASGI, since FastAPI's would slow every prediction."""

    def __init__(self, app: ASGIApp, token: str, cookie: str) -> None:
        self._app, self._token, self._cookie = app, token.encode(), cookie

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._refusal(scope) or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        # A web page could otherwise point a name of its own at this port, and read the answers.
        if not _LOOPBACK.fullmatch(headers.get(b"host", b"")):
            return _refuse(400, "The Host header must be localhost or 127.0.0.1. Use a tunnel.")
        if len(scope["path"]) + len(scope["query_string"]) > _MAX_ADDRESS_BYTES:
            return _refuse(414, f"The address is past the limit of {_MAX_ADDRESS_BYTES:,} bytes.")
        if scope["path"] != "/healthz" and not self._has_token(headers, scope["query_string"]):
            return self._unauthorized(scope, headers)
        if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES:
            return _refuse(413, TOO_LARGE)
        return None

    def _has_token(self, headers: dict[bytes, bytes], query: bytes) -> bool:
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() in (b"bearer", b"token"):
            return secrets.compare_digest(given.strip(), self._token)
        cookies = cookie_parser(headers.get(b"cookie", b"").decode("latin-1"))
        tokens = parse_qs(query.decode("latin-1")).get("token") or [cookies.get(self._cookie, "")]
        return secrets.compare_digest(tokens[0].strip().encode(), self._token)

    def _unauthorized(self, scope: Scope, headers: dict[bytes, bytes]) -> Response:
        detail = (
            "The token is missing or wrong. Send the one that `campaign serve` printed, as "
            "`Authorization: Bearer TOKEN` or `?token=TOKEN`."
        )
        response = _refuse(401, detail)
        if scope["path"] == "/" or headers.get(b"sec-fetch-mode") == b"navigate":
            error = ""
            if b"token=" in scope["query_string"]:
                error = "That token is wrong. Check that you copied all of it, from this service."
            elif f"{self._cookie}=".encode() in headers.get(b"cookie", b""):
                error = "The token that this browser saved is no longer the service's."
            response = notice(401, "Campaign needs its token", error=error, ask_token=True)
        response.headers["WWW-Authenticate"] = "Bearer"
        return response


def _refuse(status: int, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)
