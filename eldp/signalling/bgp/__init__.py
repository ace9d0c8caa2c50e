"""BGP: labelled unicast (RFC 8277) with its entropy label capability, and link state (RFC 7752)."""
