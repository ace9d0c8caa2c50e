"""ICMP, LSP ping and trace, and BFD."""
