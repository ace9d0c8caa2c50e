"""Slices: shaping, alternate marking, sampling and loss."""
