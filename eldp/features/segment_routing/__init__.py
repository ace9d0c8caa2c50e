"""Segment lists and binding SIDs."""
