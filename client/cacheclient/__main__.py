"""`python -m cacheclient`."""

from cacheclient.cli import main

main()
