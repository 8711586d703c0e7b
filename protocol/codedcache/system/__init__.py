"""What server and client both need of the operating system.

The pure parts of this package never import it.
"""
