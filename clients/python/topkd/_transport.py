"""One request to the server."""

import http.client
import json
import ssl
from typing import Any
from urllib.parse import quote, urlsplit


class Error(Exception):
    """A rejection with topkd's `code`. With no reply, it is `unreachable`, with status 0."""

    def __init__(self, code: str, detail: str, status: int = 0, retry_after: float = 0) -> None:
        super().__init__(code, detail, status, retry_after)
        self.code, self.detail, self.status, self.retry_after = code, detail, status, retry_after

    def __str__(self) -> str:
        return f"{self.detail} ({self.code})"

    @property
    def may_pass(self) -> bool:
        """Whether the same request may succeed later."""
        return self.status in (0, 408, 429) or (self.status >= 500 and self.status != 507)


def sketch_path(name: str) -> str:
    """Escapes the name, so that it stays one segment of the path."""
    return f"/v1/sketches/{quote(name, safe=':')}"


class Transport:
    """Opens a connection for each request, so threads and forks share nothing."""

    def __init__(
        self, url: str, token: str | None, tls: ssl.SSLContext | None, timeout: float
    ) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise ValueError("the URL must look like http://host:7755")
        token = (token or "").strip()
        if not token.isprintable():
            raise ValueError("the token holds a control character")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._tls = (tls or ssl.create_default_context()) if self._url.scheme == "https" else None
        self._timeout = timeout

    def call(self, method: str, path: str, body: object = None, sequence: str = "") -> Any:
        """The answer's JSON."""
        headers = {**self._headers, "Content-Type": "application/json"}
        if sequence:
            headers["Topkd-Sequence"] = sequence
        connection = (
            http.client.HTTPSConnection(self._url.netloc, timeout=self._timeout, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(self._url.netloc, timeout=self._timeout)
        )
        data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        try:
            connection.request(method, self._url.path.rstrip("/") + path, data, headers)
            reply = connection.getresponse()
            text = reply.read()
            if reply.status < 300:
                return json.loads(text)
        except (OSError, ValueError, http.client.HTTPException) as cause:
            raise Error("unreachable", f"no answer from topkd: {cause}") from cause
        finally:
            connection.close()
        retry_after = reply.getheader("Retry-After", "")
        try:
            problem = json.loads(text)
            code, detail = problem["code"], problem["detail"]
        except (ValueError, LookupError, TypeError):
            code, detail = "unknown", f"something other than topkd answered {reply.status}"
        raise Error(code, detail, reply.status, int(retry_after) if retry_after.isdecimal() else 0)
