"""Coded caching schemes as placement delivery arrays, and the planner that chooses one.

A family gives its figures by formula, so that planning builds nothing.
"""
