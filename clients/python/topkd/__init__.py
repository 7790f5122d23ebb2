"""A client of topkd. Writes are buffered and sent in the background, and never block."""

from ._answers import Answer, History, Point, Row, Series, Trending, TrendRow
from ._buffer import Stats
from ._client import Client
from ._middleware import ASGIMiddleware, WSGIMiddleware
from ._transport import Error

__all__ = [
    "ASGIMiddleware",
    "Answer",
    "Client",
    "Error",
    "History",
    "Point",
    "Row",
    "Series",
    "Stats",
    "TrendRow",
    "Trending",
    "WSGIMiddleware",
]
