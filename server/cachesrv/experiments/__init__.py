"""Real deliveries on one machine, and plots.

`cachesrv demo`, `sweep` and `plan --plot` are built from these.
"""
