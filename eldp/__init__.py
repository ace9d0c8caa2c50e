"""An MPLS entropy-label router for Linux."""

__version__ = "0.1.0"
