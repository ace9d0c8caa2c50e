"""The router's own packets."""
