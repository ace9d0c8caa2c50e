"""The host's policy, as far as it bears on a packet that is being forwarded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from eldp.model.prefix import V6, Prefix

MAIN, LOCAL = 254, 255
MAX_SELECTORS = 64
ANY_DSCP, ANY_PORT = (1 << 64) - 1, (0, 0xFFFF)
EVERYWHERE = {4: frozenset({Prefix(0)}), 6: frozenset({Prefix(V6)})}
"""By IP version."""


class Fields(NamedTuple):
    """What a packet must have, beside its addresses."""

    dev: str | None = None
    """The interface that it arrives on."""
    protocol: int = 0
    dscps: int = ANY_DSCP
    """A bit for each."""
    source_ports: tuple[int, int] = ANY_PORT
    destination_ports: tuple[int, int] = ANY_PORT
    longer_than: int = 0


ANY_FIELDS = Fields()


class Match(NamedTuple):
    """The packets from any of these sources to any of these destinations."""

    sources: frozenset[Prefix]
    destinations: frozenset[Prefix]
    fields: Fields = ANY_FIELDS

    @classmethod
    def any(cls, version: int) -> "Match":
        return cls(EVERYWHERE[version], EVERYWHERE[version])


class Selector(NamedTuple):
    """One of a list that the program goes through for a packet that it is about to forward."""

    match: Match
    skip: int = 0
    """How many of the next ones its packets pass over. With 0, they go to the kernel."""


class Condition(NamedTuple):
    """What a rule or an IPsec policy asks of a packet."""

    match: Match | None
    """None if no forwarded packet has it, such as an output interface."""
    exact: bool = True
    """False if it asks for more than `match` can say."""
    mark: int = 0
    mark_mask: int = 0


class RuleAction(Enum):
    LOOKUP = auto()
    GOTO = auto()
    NOTHING = auto()
    OTHER = auto()  # blackhole, unreachable, prohibit, and whatever is not understood


class Rule(NamedTuple):
    priority: int
    protocol: int
    condition: Condition
    inverted: bool
    action: RuleAction
    target: int
    """A table, or the priority to go to."""
    suppresses: bool = False
    """Whether it may reject the route that it finds."""
    for_vrfs: bool = False


class IpsecPolicy(NamedTuple):
    outbound: bool
    """Or else it is for forwarding. A forwarded packet meets one policy of each kind."""
    priority: int
    condition: Condition
    bypass: bool


class Firewall(NamedTuple):
    tables: tuple[str, ...] = ()
    """Those that a packet passes if the kernel forwards it."""
    marks: bool = False
    """Whether any may mark a packet before it is routed."""


@dataclass
class Policy:
    rules: Mapping[int, list[Rule]] = field(default_factory=dict)
    """By IP version, in the kernel's order."""
    tables: Mapping[tuple[int, int], frozenset[Prefix]] = field(default_factory=dict)
    """By IP version and number: the destinations for which a table may have a route."""
    ipsec: list[IpsecPolicy] = field(default_factory=list)
    firewall: Firewall = field(default_factory=Firewall)


def tos_dscps(version: int, tos: int) -> int:
    """The DSCPs that a rule's or a route's `tos` matches. IPv4 compares only three bits."""
    compared = 0b111 if version == 4 else 0b111111
    return sum(1 << dscp for dscp in range(64) if not tos or dscp & compared == tos >> 2 & compared)
