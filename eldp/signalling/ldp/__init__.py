"""LDP (RFC 5036) with the entropy label capability (RFC 6790 section 5.1)."""
