"""Serving clients of 1.0 and 1.1."""
