"""The small page that a browser gets in place of another: the token form, a wait or an error."""

from importlib.resources import files

import jinja2
from starlette.responses import HTMLResponse

from campaign._service.folder import valid_utf8

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
_TEMPLATE = jinja2.Template(
    (files("campaign._service") / "page/notice.html").read_text("utf-8"), autoescape=True
)


def notice(
    status: int, title: str, *, error: str = "", step: str = "", ask_token: bool = False
) -> HTMLResponse:
    """A page that shows a `step` of some work reloads itself every second."""
    page = _TEMPLATE.render(title=title, error=error, step=step, ask_token=ask_token)
    headers = {"Content-Security-Policy": _POLICY} | ({"Refresh": "1"} if step else {})
    return HTMLResponse(valid_utf8(page), status, headers)
