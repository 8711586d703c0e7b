"""The `cachesrv` command.

Each module reads the options of a command and prints its result.
"""

from cachesrv.cli.admin import invite, status
from cachesrv.cli.demo import demo
from cachesrv.cli.orders import orders, send
from cachesrv.cli.plan import plan
from cachesrv.cli.room import forget, rescan
from cachesrv.cli.serve import serve
from cachesrv.cli.sweep import sweep
from cachesrv.cli.usage import usage
from codedcache.system import command


def main() -> None:
    summary = "Serve a library to many clients at once, with coded caching."
    command.main(
        "cachesrv",
        summary,
        [demo, serve, invite, status, usage, send, orders, forget, rescan, plan, sweep],
    )
