"""The host's links, neighbours, routes and qdiscs. The only package that imports pyroute2."""
