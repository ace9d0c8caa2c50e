"""The truth about each port: what runs on it, and what is lost on the way out of it."""
