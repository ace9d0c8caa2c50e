"""RSVP-TE (RFC 3209) with the entropy label capability (RFC 6790 section 5.3)."""
