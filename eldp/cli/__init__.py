"""The click commands and their tables."""
