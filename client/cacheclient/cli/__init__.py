"""The `cacheclient` command.

It reads options and prints results; the modules beside this folder do the work.
"""

from cacheclient.cli.commands import main

__all__ = ["main"]
