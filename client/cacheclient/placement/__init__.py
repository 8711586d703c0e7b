"""Filling the cache with this client's share of the library.

It decides what to hold and what to free, and keeps to the allowed hours.
"""
