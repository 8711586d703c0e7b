"""The served folder: its files, their hashes, and noticing changes.

The rest of the server sees it as a catalogue that never changes.
"""
