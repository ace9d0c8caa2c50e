"""How evenly paths are loaded, and adaptive balancing."""
