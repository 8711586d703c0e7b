"""What each client should hold, and what it does hold.

One ranked list of the library decides the first, and clients report the second.
"""
