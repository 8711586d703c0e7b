"""Which segments each waiting client gets in the next round.

A client's bundle is one full segment, or several small ones that together take no more space.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import TypeVar

from codedcache.segments import Segment, packet_bytes
from codedcache.wire.messages import MAX_ROUND_SEGMENTS

Client = TypeVar("Client")

MOST_SEGMENTS = 1024
"""The most segments in one bundle, which bounds the time to decode a round of tiny files."""


def next_bundle(
    segments: Iterable[Segment], F: int, segment_bytes: int, most: int = MOST_SEGMENTS
) -> list[Segment]:
    """As many of the first segments as fit one bundle."""
    bundle: dict[Segment, None] = {}
    free_bytes = packet_bytes(segment_bytes, F)  # In each packet of the bundle.
    for segment in segments:
        if segment not in bundle:
            free_bytes -= packet_bytes(segment.size, F)
            if bundle and (free_bytes < 0 or len(bundle) == most):
                break
            bundle[segment] = None
    return list(bundle)


def next_bundles(
    pending: Mapping[Client, Collection[Segment]], F: int, segment_bytes: int
) -> dict[Client, list[Segment]]:
    """For a delivery: a bundle for every client that waits, so that nobody starves.

    Clients with the least left choose first, and the others take the same segments if they
    want them too. That lines a latecomer up with whoever is already fetching its file.
    """
    most = min(MOST_SEGMENTS, MAX_ROUND_SEGMENTS // max(1, len(pending)))
    chosen: dict[Segment, None] = {}
    bundles = {}
    for client in sorted(pending, key=lambda client: len(pending[client])):
        wanted = pending[client]
        candidates = chain(filter(wanted.__contains__, chosen), wanted)
        if bundle := next_bundle(candidates, F, segment_bytes, most):
            bundles[client] = bundle
            chosen.update(dict.fromkeys(bundle))
    return bundles
