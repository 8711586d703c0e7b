"""A LAN of network namespaces, and the measurements taken on it. Run with `scripts/bench`."""
