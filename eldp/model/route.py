"""Routes, as every source hands them to the RIB."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import NamedTuple

from eldp.model.labels import Stack, filled
from eldp.model.prefix import Address, Prefix

MAX_PATHS = 64
MAX_WEIGHT = 1000
MAX_ALLOWED_ELS = 256


class Source(StrEnum):
    """Where a route came from. Of two routes for one key, the one listed first wins."""

    CONNECTED = "connected"  # the host's own addresses and subnets
    BFD = "bfd"  # another source's route, kept off its broken paths
    STATIC = "static"
    API = "api"  # `eldp route`
    SR = "sr"
    RSVP = "rsvp"
    LDP = "ldp"
    ISIS = "isis"
    OSPF = "ospf"  # read from FRR
    BGP = "bgp"
    KERNEL = "kernel"  # labelled routes imported from the kernel
    HELD = "held"  # learnt before a restart, and kept until the protocols converge
    IP = "ip"  # the kernel's unlabelled routes


LEARNT = frozenset(Source) - {Source.CONNECTED, Source.STATIC, Source.API, Source.KERNEL, Source.IP}
"""The sources that a new daemon cannot ask at once."""


class Action(Enum):
    FORWARD = "forward"  # over one of the paths
    POP = "pop"  # a label that ends here: go on with what lies below
    POP_TO_IP = "pop-to-ip"  # another router's label that cannot go on: only IP may lie below
    KERNEL = "kernel"  # hand the packet to the host's stack
    DROP = "drop"
    PLAIN = "plain"  # an unlabelled route: the kernel's, but for packets that were just popped
    CONNECTED = "connected"  # likewise, and the destination is the next hop
    OAM = "oam"  # hand the packet to the daemon
    VRF = "vrf"  # a VPN label: look the payload up in `Route.vrf`
    PSEUDOWIRE = "pseudowire"  # the payload is a frame for the path's interface
    PSEUDOWIRE_CW = "pseudowire-cw"  # likewise, behind a control word
    REPLICATE = "replicate"  # point-to-multipoint: a copy to each branch


class NextHop(NamedTuple):
    """A neighbour. Without `via`, the interface itself."""

    dev: str
    via: Address | None
    mac: bytes | None = None


class RsvpLsp(NamedTuple):
    """What names an RSVP-TE LSP (RFC 3209 section 4.6)."""

    endpoint: Address
    tunnel_id: int
    extended_id: Address
    sender: Address
    lsp_id: int


@dataclass(frozen=True, slots=True)
class Path:
    """A directly connected next hop, and the labels that it is sent."""

    via: Address | None
    dev: str | None = None
    """Follows from the connected subnets if it is left out."""
    labels: Stack = ()
    """Pushed on an IP packet, or put in place of the incoming label."""
    weight: int = 1
    pop_pair: bool = False
    """At a penultimate hop, also pop an ELI/EL pair that this exposes (RFC 6790 section 4.4)."""
    mac: bytes | None = None
    """The neighbour's address, where the kernel cannot resolve it."""
    branch: int = 0
    """In a route that replicates, one copy goes over one of the paths that have the same branch."""
    backup: "Path | None" = None
    """Takes this path's flows, with its own stack, while this next hop is unusable."""

    @property
    def next_hop(self) -> NextHop:
        return NextHop(self.dev or "", self.via, self.mac)

    def filled(self, inner: tuple[int, ...]) -> "Path":
        """A pathlist's path, as it is for the route with these labels."""
        labels, backup = filled(self.labels, inner), self.backup and self.backup.filled(inner)
        return Path(self.via, self.dev, labels, self.weight, self.pop_pair, self.mac, 0, backup)


def with_backups(paths: Sequence[Path]) -> tuple[Path, ...]:
    """The paths, and then their backups."""
    return (*paths, *(path.backup for path in paths if path.backup))


@dataclass(frozen=True, slots=True)
class Over:
    """A path over another LSP: `labels` go below the stack of each of its paths.

    The LSP is that of `Rib.lsp_to` for an address, or a tunnel by name. An address on a
    connected subnet resolves to that neighbour.
    """

    lsp: Address | str
    labels: Stack = ()
    weight: int = 1
    entropy: bool = True
    """False leaves the LSP's pairs out (RFC 6790 section 8.3)."""


@dataclass(frozen=True, slots=True)
class Route:
    """What to do with the packets of a prefix, a label or a tunnel.

    A source writes `EL` into a stack only where it knows the egress to be capable.
    """

    paths: tuple[Path | Over, ...] = ()
    action: Action = Action.FORWARD
    origin: str = ""
    """Who advertised it."""
    note: str = ""
    """For the operator; above all, why it has no EL."""
    elc: bool = False
    """Whether its source knows the egress to be capable, for other sources to pass on."""
    fec: Prefix | RsvpLsp | None = None
    """What a label or a tunnel was signalled for, for LSP ping to check."""
    allowed_els: tuple[int, ...] = ()
    """The only ELs that an ingress may give its flows; at most MAX_ALLOWED_ELS."""
    slice: int | None = None
    vrf: str | None = None
    outranks: Source | None = None
    """A source that it wins over, against the usual order."""


POP = Route(action=Action.POP)
TO_KERNEL = Route(action=Action.KERNEL)
DROP = Route(action=Action.DROP)
BLACKHOLE = Route(action=Action.DROP, note="a blackhole route, so no ICMP error is sent")


CIRCUIT_ROUTE = Prefix.parse("0.0.0.0/0")
"""The key of the one route in a circuit's table."""


def circuit_table(dev: str) -> str:
    """An attachment circuit is a routing table like a VRF's, under a name that no VRF can have."""
    return f"\0{dev}"


def is_circuit_table(name: str | None) -> bool:
    return bool(name and name[0] == "\0")
