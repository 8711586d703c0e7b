"""Working out what each reader will need next, and getting it from the server in time."""
