"""The box's own copy of the catalogue, which answers names, listings and searches.

Start with local.py. A Follower (following.py, by_blocks.py) updates stored.py, whose
versions (version.py, browsing.py) are made of sections (sections.py) in a file (cache/blobs.py).
"""
