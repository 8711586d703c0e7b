"""Coded caching: schemes, XOR coding and wire formats.

Importing this package loads nothing else, so that the commands start quickly.
"""

__version__ = "1.0.0"
