"""What runs beside the core, a folder each. No feature knows another."""
