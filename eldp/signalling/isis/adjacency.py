"""What a circuit knows of the systems that it hears."""

from dataclasses import dataclass
from typing import NamedTuple

from eldp.model.prefix import Address
from eldp.signalling.isis.contents import Contents, State
from eldp.signalling.isis.pdus import Hello
from eldp.signalling.isis.wire import SystemId


class Rejected(Exception):
    """A well-formed PDU is not acceptable."""

    def __init__(self, reason: str, problem: str = "") -> None:
        super().__init__(problem)
        self.reason = reason
        """One of a few fixed words, fit to count by."""


class Heard(NamedTuple):
    """An authentic hello, as it arrived."""

    hello: Hello
    contents: Contents
    mac: bytes
    size: int


class Refusal(NamedTuple):
    """Why the hellos from one MAC address are dropped."""

    system_id: SystemId | None
    problem: str
    shown_from: float
    """Later than the first, if `network = "auto"` may yet settle the matter."""
    expires: float


@dataclass(eq=False)
class Adjacency:
    system_id: SystemId
    levels: frozenset[int]
    """On a LAN, each level has an adjacency of its own."""
    expires: float
    since: float
    state: State = State.INITIALIZING
    mac: bytes = b""
    circuit_id: int | None = None
    """The neighbour's extended local circuit ID."""
    heard: Heard | None = None
    """None if it was taken up at a restart, until its next hello."""
    resuming: bool = False
    """Its last hello says that it is not up yet, though it is for us: it may have restarted."""
    unauthentic_at: float | None = None
    """When one of its LSPs or SNPs last failed authentication."""

    @property
    def said(self) -> Contents:
        return self.heard.contents if self.heard else Contents()

    def addresses(self, version: int) -> list[Address]:
        """Those that can be a next hop."""
        return [a for a in self.said.addresses if a.version == version and _is_next_hop(a)]


def _is_next_hop(address: Address) -> bool:
    if address.version == 6:
        return address.is_link_local
    special = address.is_multicast or address.is_loopback or address.is_reserved
    return not (special or address.is_unspecified)
