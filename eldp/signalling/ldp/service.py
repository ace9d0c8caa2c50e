"""Placeholder: its owner replaces this file."""

from eldp.node.service import Service


class Ldp(Service):
    pass
