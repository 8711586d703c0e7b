"""`cacheclient import`: filling a cache from local copies of the library's files."""
