"""The coded caching client. docs/api.md describes `fetch`; all else is private."""

from cacheclient.join import fetch

__all__ = ["fetch"]
