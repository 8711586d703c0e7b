"""The `cacheclient` command.

It reads options and prints results; the modules beside this folder do the work.
"""

from cacheclient.cli.caching import import_, pair, run, sync, verify
from cacheclient.cli.fetching import join, ls
from codedcache.system import command


def main() -> None:
    summary = "Fetch and play files from a coded caching server."
    command.main("cacheclient", summary, [join, pair, run, sync, import_, ls, verify])
