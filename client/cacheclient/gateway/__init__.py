"""The library over HTTP on the client's own machine, with a page to browse and play it.

Segments are fetched as readers need them, in the same coded rounds as any other demand.
"""
