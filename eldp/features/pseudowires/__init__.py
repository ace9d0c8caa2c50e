"""Ethernet pseudowires."""
