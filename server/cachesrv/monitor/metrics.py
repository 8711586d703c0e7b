"""The status as Prometheus metrics. No label holds a user's text."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from typing import Any

from aiohttp.web import BaseRequest, Response
from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from codedcache.system import web
from codedcache.wire.messages import DiskState, PinState

_COUNTERS = {
    "deliveries": "Deliveries that have ended",
    "rounds": "Rounds run",
    "delivered_bytes": "File bytes delivered",
    "wire_bytes": "Bytes that deliveries wrote to sockets",
    "coded_bytes": "Payload of first transmissions",
    "repair_bytes": "Payload multicast again",
    "unicast_bytes": "Payload delivered over TCP",
    "uncoded_bytes": "What unicast with the same caches would have sent",
    "placement_bytes": "Bytes that placement wrote to sockets",
}
_CLIENT_GAUGES: dict[str, tuple[str, Callable[[dict[str, Any]], float | None]]] = {
    "online": ("1 if the client is connected", lambda c: c["online"]),
    "placed_ratio": ("How much of its share the client holds", lambda c: c["placed"]),
    "loss_ratio": ("Datagrams lost in the running delivery", lambda c: c["loss"]),
    "on_tcp": ("1 if the client is served over TCP", lambda c: c["transport"] == "tcp"),
    "last_on_tcp": (
        "1 if the client was last served over TCP",
        lambda c: c["last_transport"] and c["last_transport"] == "tcp",
    ),
    "orders_waiting": ("Orders with a file that still waits", lambda c: c["orders"]),
    "files_verified": ("Verified files of recent orders", lambda c: c["sent_files"]["verified"]),
    "files_waiting": ("Sent files that still wait", lambda c: c["sent_files"]["waiting"]),
    "files_failed": ("Sent files that have failed", lambda c: c["sent_files"]["failed"]),
    "unfit_pins": ("Pinned files that the cache has no space for", lambda c: c["unfit_pins"]),
    "silent": ("1 if the box has not been seen for over a day", lambda c: c["silent"]),
    "last_seen_timestamp_seconds": ("When it was last connected", lambda c: c["last_seen"]),
    "clock_error_seconds": ("How far its clock is ahead", lambda c: c["clock_error"]),
    "held_bytes": ("What its cache holds", lambda c: c["held_bytes"]),
    "lacking_bytes": ("What placement has yet to bring it", lambda c: c["lacking_bytes"]),
    "viewers": ("People who are watching at its site", lambda c: c["viewers"]),
    "unmatched_pins": (
        "Pins that match nothing",
        lambda c: sum(x["state"] in (PinState.UNMATCHED, PinState.MOVED) for x in c["pins"]),
    ),
}
_USAGE = {
    "plays": "Titles played or fetched",
    "played_bytes": "Bytes played or fetched, from a box's own disk too",
    "link_bytes": "What those took of the link, with headers",
    "top_files_bytes": "What those would have taken with the top files whole at each site",
}


class _Collector(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, usage = self._status, self._status["usage"]
        totals, out_of_range = status["totals"], status["clients_out_of_range"]
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"codedcache_{name}", text, totals[name])
        for name, text in _USAGE.items():
            yield CounterMetricFamily(f"codedcache_{name}", text, usage[name])
        yield CounterMetricFamily(
            "codedcache_refused_connections", "Connections refused", status["refused_connections"]
        )
        saved = usage["saved_bytes"]
        for name, text, value in (
            ("saved_bytes", "Played bytes less the link's", saved),
            ("net_saved_bytes", "Saved less placement bytes", saved - totals["placement_bytes"]),
            (
                "saved_against_top_files_bytes",
                "The link's bytes with the top files whole, less ours",
                usage["saved_against_top_files_bytes"],
            ),
            ("send_bytes_per_second", "The current sending rate", status["bits_per_second"] / 8),
            ("library_files", "Files in the library", status["library"]["files"]),
            ("library_bytes", "Size of the library", status["library"]["bytes"]),
            ("warnings", "Warnings in the status", len(status["warnings"])),
            ("clients_out_of_range", "Machines whose ids the server lacks", len(out_of_range)),
        ):
            yield GaugeMetricFamily(f"codedcache_{name}", text, value)
        for name, (text, read) in _CLIENT_GAUGES.items():
            gauge = GaugeMetricFamily(f"codedcache_client_{name}", text, labels=["id"])
            for client in *status["clients"], *out_of_range:
                if (value := read(client)) is not None:
                    gauge.add_metric([str(client["id"])], float(value))
            yield gauge
        text = "1 for the state that the cache's disk was last reported in"
        disks = GaugeMetricFamily("codedcache_client_disk", text, labels=["id", "state"])
        for client in status["clients"]:
            for state in DiskState if client["disk"] else ():
                disks.add_metric([str(client["id"]), state.value], float(client["disk"] == state))
        yield disks


@asynccontextmanager
async def serve_metrics(
    status: Callable[[], dict[str, Any]], host: str, port: int
) -> AsyncIterator[int]:
    """Serves them at every path, under whatever name a scraper knows this machine by."""

    async def respond(request: BaseRequest) -> Response:
        registry = CollectorRegistry(auto_describe=False)
        registry.register(_Collector(status()))
        ProcessCollector(registry=registry)
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        body = await asyncio.to_thread(encode, registry)  # A thousand sites have 20,000 lines.
        response = Response(body=body, headers={"Content-Type": kind})
        response.enable_compression()
        return response

    async with web.serve(
        respond, host, port, what="metrics", option="--metrics", any_host=True
    ) as bound:
        yield bound
