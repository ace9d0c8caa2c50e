"""RFC 8662: shortest paths, and where the ELI/EL pairs go. No I/O."""
