"""The gateway's HTTP: its addresses, its responses, and the page."""
