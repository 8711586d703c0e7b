"""From an array to bytes: packets, XOR coding, rounds, and who is in each round.

Nothing here touches a socket, a disk or a clock.
"""
