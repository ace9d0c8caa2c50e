"""Carrier and single-hop BFD, in a small process that outlives the daemon."""
