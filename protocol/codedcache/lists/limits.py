"""What a library may hold. The server leaves out whatever is beyond, and a box accepts the rest."""

MAX_LIBRARY_FILES = 2_000_000
MAX_LIBRARY_SEGMENTS = 8_000_000
MAX_OTHER_NAMES = 1_000_000
"""Folders, and what can't be read."""
MAX_DEPTH = 64
"""Parts of one name. Windows' 260 characters allow about as many, and real libraries have ten."""

MAX_CATALOGUE_NAMES = 2 * MAX_LIBRARY_FILES + MAX_OTHER_NAMES
MAX_CATALOGUE_SEGMENTS = 2 * MAX_LIBRARY_SEGMENTS
"""While the whole library is renamed, a catalogue has each file under both of its names."""
