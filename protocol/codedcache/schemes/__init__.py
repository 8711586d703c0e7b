"""Coded caching schemes as placement delivery arrays, and the planner that chooses one."""
