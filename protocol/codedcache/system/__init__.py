"""What server and client both need of the operating system. The pure parts never import it."""
