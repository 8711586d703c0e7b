"""The coded caching client. docs/api.md describes `fetch`; all else is private."""

from cacheclient.joining import fetch

__all__ = ["fetch"]
