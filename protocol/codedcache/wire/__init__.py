"""What server and client say over TCP, and the invite that lets a client in.

These are released formats, so they change only by additions.
"""
