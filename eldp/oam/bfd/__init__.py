"""BFD to neighbours and along LSPs (RFC 5880, RFC 5881, RFC 5884)."""
