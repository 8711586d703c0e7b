"""Titles: the things that people pick, each of which may be many files."""
