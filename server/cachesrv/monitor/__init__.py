"""What an operator sees: the status, its metrics and its web page.

It only reads the server's state, and changes nothing.
"""
