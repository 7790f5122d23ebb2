"""Counts requests as `METHOD route`."""

import re
from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._client import Client

_ID = re.compile(
    r"(?<=/)(?:[0-9]+|[0-9a-f]{12,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){4}[0-9a-f]{8})(?=/|$)", re.I
)

Scope = MutableMapping[str, Any]


def _without_ids(path: str) -> str:
    return _ID.sub(":id", path[:500])


class WSGIMiddleware:
    """The route is Flask's rule, or else the path with `:id` for its numbers and ids."""

    def __init__(self, app: WSGIApplication, client: Client, sketch: str = "requests") -> None:
        self._app, self._client, self._sketch = app, client, sketch

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        route = None

        # Flask has forgotten the request by the time that it returns.
        def start(*arguments: Any, **options: Any) -> Callable[[bytes], object]:
            nonlocal route
            route = getattr(environ.get("werkzeug.request"), "url_rule", None)
            return start_response(*arguments, **options)

        try:
            return self._app(environ, start)
        finally:
            named = route or _without_ids(environ.get("PATH_INFO", ""))
            self._client.insert(self._sketch, f"{environ['REQUEST_METHOD']} {named}")


class ASGIMiddleware:
    """The route is that of Starlette or FastAPI, or else the path with `:id` for its ids."""

    def __init__(
        self, app: Callable[..., Awaitable[None]], client: Client, sketch: str = "requests"
    ) -> None:
        self._app, self._client, self._sketch = app, client, sketch

    async def __call__(self, scope: Scope, receive: object, send: object) -> None:
        try:
            await self._app(scope, receive, send)
        finally:
            if scope["type"] == "http":
                route = getattr(scope.get("route"), "path", None) or _without_ids(scope["path"])
                self._client.insert(self._sketch, f"{scope['method']} {route}")
