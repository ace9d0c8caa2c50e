"""The host's own configuration: what eldp follows of it, and what it says of the rest."""
