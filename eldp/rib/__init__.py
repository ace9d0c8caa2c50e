"""Route selection, next-hop resolution and bucket tables. No I/O."""
