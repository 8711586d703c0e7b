"""Reliable, paced multicast of rounds.

It takes bytes and the time, and returns datagrams.
"""
