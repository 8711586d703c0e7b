"""A room whose clients stay running, and get their files by `cachesrv send`."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.library import Demands
from benchmarks.process import TIMEOUT, Process
from benchmarks.product import Deployment, launch
from benchmarks.testbed import Transfer

_FULL = "up to date"


@dataclass
class Room:
    deployment: Deployment
    server: Process
    runs: Sequence[Process]
    placement: Transfer
    """Its seconds run from the first bulk of data, and its command's from the first start."""

    def inbox(self, client: int) -> Path:
        return self.deployment.bed.folder / "out" / f"client-{client}"

    def send(self, demands: Demands) -> Transfer:
        """`seconds` is the server's own figure. What arrives is checked, and removed."""
        bed, reports = self.deployment.bed, self.deployment.reports
        rows = (f"{client},{name}\n" for client, names in enumerate(demands) for name in names)
        (bed.folder / "list.csv").write_text("".join(rows))
        argv = "send", "--list", "list.csv", "--wait", "--state-dir", bed.folder / "server"
        os.sync()
        earlier, before = len(reports()), bed.lab.server.tx_bytes()
        with launch("cachesrv send", bed.lab.server, bed.folder, "cachesrv", *argv) as command:
            command.wait()
        sent = bed.lab.server.tx_bytes() - before
        self.server.wait_for(lambda: reports()[earlier:], "report")
        for client, wanted in enumerate(demands):
            bed.library.check(self.inbox(client), wanted)
            for name in wanted:
                (self.inbox(client) / name).unlink()
        seconds = sum(report["seconds"] for report in reports()[earlier:])
        return Transfer(seconds, command.seconds, sent)

    def placed_again(self) -> list[int]:
        """How often each client has found its cache full."""
        return [run.stderr.count(_FULL) for run in self.runs]


@contextlib.contextmanager
def running(deployment: Deployment, clients: Sequence[int] = ()) -> Iterator[Room]:
    """A server, and `cacheclient run` on every host, once all their caches are full.

    `clients` gives each host's id, if that is not its number.
    """
    bed = deployment.bed
    host = bed.lab.server
    with deployment.serving() as server, contextlib.ExitStack() as stack:
        before, started, runs = host.tx_bytes(), time.monotonic(), []
        for number, client in enumerate(clients or range(len(bed.lab.clients))):
            argv = ["run", "--invite", deployment.invite, "--id", str(client)]
            argv += ["--cache-dir", str(deployment.caches / str(client))]
            argv += ["--inbox", str(bed.folder / "out" / f"client-{client}")]
            run = launch(
                f"client {client}", bed.lab.clients[number], bed.folder, "cacheclient", *argv
            )
            runs.append(stack.enter_context(run))

        def are_full() -> bool:
            return all(_FULL in (run if run.running else run.wait()).stderr for run in runs)

        # The lists of segments come first, and are small beside this.
        bulk = sum(bed.library.sizes.values()) // 100
        server.wait_for(lambda: host.tx_bytes() - before > bulk or are_full(), "placement", TIMEOUT)
        began, early = time.monotonic(), host.tx_bytes() - before
        server.wait_for(are_full, "full caches", TIMEOUT)
        ended, sent = time.monotonic(), host.tx_bytes() - before
        seconds = (ended - began) * sent / max(1, sent - early)
        yield Room(deployment, server, runs, Transfer(seconds, ended - started, sent))
