"""What the gateway knows of file formats: content types, containers and subtitles."""
