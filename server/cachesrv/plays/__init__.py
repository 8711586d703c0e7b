"""The one record of what was played, by site, title and day."""
