"""The router's core: it keeps the data plane true to the RIB and the host."""
