"""Reads a packet capture for what its routers push and advertise. Needs neither root nor bcc."""
