"""IS-IS on point-to-point links, with segment routing and entropy-label signalling."""
