"""The wire format of LSP ping (RFC 8029, RFC 8012, RFC 8287). No I/O."""
