"""OSPF's topology and segment routing, read from the database of FRR's ospfd."""
