"""Keeps other sites, open in the operator's browser, away from the page."""

import ipaddress
import re
from collections.abc import Iterable

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from margintune.reasons import Reason

_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?", re.ASCII)

_HEADERS = {
    # Trusted types make the browser refuse any string that would be parsed as markup.
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "cache-control": "no-cache",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}


def refuse(status: int, reason: Reason, message: str) -> JSONResponse:
    """In the shape of a response on MQTT."""
    body = {"id": None, "status": "refused", "reason": reason, "message": message}
    return JSONResponse(body, status, {"www-authenticate": "Bearer"} if status == 401 else None)


class Guard:
    """`names` are the host names, besides any IP address, under which the page may be reached."""

    def __init__(self, app: ASGIApp, names: Iterable[str]) -> None:
        self._app = app
        self._names = {name.lower().removesuffix(".") for name in names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        respond = self._objection(scope["method"], Headers(scope=scope)) or self._app
        await respond(scope, receive, send_with_headers)

    def _objection(self, method: str, headers: Headers) -> JSONResponse | None:
        if not self._is_ours(headers.get("host", "")):
            message = "The page is not served under this name. Add it to web.allowed_hosts"
            return refuse(421, Reason.UNKNOWN_HOST, message)
        if method not in ("GET", "HEAD") and _is_cross_site(headers):
            return refuse(403, Reason.CROSS_SITE, "Requests from other sites are not taken")
        return None

    def _is_ours(self, authority: str) -> bool:
        """DNS rebinding points a stranger's name at us. A bare address cannot be rebound."""
        found = _AUTHORITY.fullmatch(authority.lower())
        if found is None:
            return False
        name = found[1] or found[2]
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._names
        return True


def _is_cross_site(headers: Headers) -> bool:
    """Programs send neither header. Browsers send the first only over TLS or to loopback."""
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] != "same-origin"
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != headers["host"].lower()
