"""ICMP errors, fragments, and packets that wait for a neighbour."""
