"""Offloads and filters, on the ports and the devices below them."""
