"""Working with servers of 1.0 and 1.1, which have no lists in blocks."""
