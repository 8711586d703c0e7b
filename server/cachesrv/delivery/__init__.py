"""Requests, rounds, sending by multicast and TCP, and the report.

The policy is in `codedcache.coding`; this drives it with sockets and a clock.
"""
