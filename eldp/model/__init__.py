"""Frozen values that the rest of eldp shares. No I/O."""
