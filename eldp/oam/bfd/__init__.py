"""BFD along LSPs (RFC 5884). The protocol itself is in eldp.liveness."""
