"""Reaching the server, and asking it about the library.

A broken connection is made again, with back-off.
"""
