"""The files that a fetch writes.

A file gets its name only once all of it has been verified.
"""
