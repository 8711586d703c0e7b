"""The cache on disk: a folder for each plan, with packs of shares.

Several processes can use one cache without locks.
"""
