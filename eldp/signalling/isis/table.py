"""What a computation of routes reads, and what it gives."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from eldp.config.isis import IsisConfig
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Path, Route
from eldp.signalling.isis.database import Record
from eldp.signalling.isis.destinations import Destination, Mapped
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.spf import Exit, Tree
from eldp.signalling.isis.system import System
from eldp.signalling.isis.wire import NodeId, Tlv


@dataclass(frozen=True)
class Snapshot:
    """All that a computation reads. Nothing changes it meanwhile."""

    config: IsisConfig
    name: str
    records: Mapping[int, list[Record]]
    exits: list[Exit]
    own: Mapping[Prefix, Reach]
    ldp: Callable[[Prefix], Route | None]
    """LDP's route."""
    foreign: frozenset[Prefix] = frozenset()
    """The prefixes to redistribute that the kernel routes by something other than IS-IS."""
    held: Container[Prefix] = ()
    """The FECs from before a restart, which LDP may have yet to learn again."""
    router_id: Address | None = None


class Forwarding(NamedTuple):
    """The routes of another router's prefix SID."""

    destination: Destination
    sid_index: int
    mapped: Mapped | None
    fec: Route | None
    label: Route | None
    without_sr: tuple[System, ...] = ()
    """The next hops that have no label for the SID, so that the routes rest on LDP too."""


@dataclass
class RoutingTable:
    """Never changed once it is computed. It shares with the one before what has not changed."""

    systems: dict[int, dict[NodeId, System]] = field(default_factory=dict)
    """By level."""
    trees: dict[tuple[int, int], Tree] = field(default_factory=dict)
    """By level and IP version."""
    destinations: dict[Prefix, Destination] = field(default_factory=dict)
    mapped: dict[Prefix, Mapped] = field(default_factory=dict)
    ip: dict[Prefix, tuple[Path, ...]] = field(default_factory=dict)
    fecs: dict[Prefix, Route] = field(default_factory=dict)
    labels: dict[int, Route] = field(default_factory=dict)
    redistributed: dict[Prefix, Reach] = field(default_factory=dict)
    leaked: dict[int, list[Reach]] = field(default_factory=dict)
    relayed: dict[int, list[Tlv]] = field(default_factory=dict)
    """Both by the level that they go into."""
    attached: set[int] = field(default_factory=set)
    """The IP versions in which level 2 reaches another area."""
    conflicts: dict[Prefix, Prefix] = field(default_factory=dict)
    """Each prefix that lost its SID, with the one that won it."""
    refused: int = 0
    forwarding_basis: object = None
    """What all of `forwarding` follows from: the adjacencies, and the neighbours' labels."""
    forwarding: dict[Prefix, Forwarding] = field(default_factory=dict)
