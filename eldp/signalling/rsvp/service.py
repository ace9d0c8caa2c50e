"""Placeholder: its owner replaces this file."""

from eldp.node.service import Service


class Rsvp(Service):
    pass
