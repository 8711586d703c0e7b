"""Receiving rounds and decoding them into verified segments.

What is decoded goes to a sink, which decides where it is kept.
"""
