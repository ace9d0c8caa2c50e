"""IP VPNs."""
