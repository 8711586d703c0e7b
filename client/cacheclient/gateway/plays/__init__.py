"""Counting what is played at this box, since the server never sees a play from its disk."""
