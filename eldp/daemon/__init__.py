"""The process around a node: event loop, control socket, metrics and services."""
