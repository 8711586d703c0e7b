"""Who may connect, and as which id.

A session turns one connection's messages into calls on placement and delivery.
"""
