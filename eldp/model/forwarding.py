"""What the data plane tells the rest of eldp: ports, next hops, and the fate of a frame."""

from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import NamedTuple

from eldp.model.labels import Stack
from eldp.model.route import NextHop, Path


class Role(StrEnum):
    EDGE = "edge"
    CORE = "core"
    HOST = "host"
    VRF = "vrf"
    CIRCUIT = "circuit"


class Stacked(NamedTuple):
    """A device on a VRF's port: the frames for its address, or with no address, for its tag."""

    mac: bytes
    vlan: int
    joined: bool
    """Whether it is in the VRF, or else the kernel's."""


@dataclass(frozen=True)
class Port:
    """A configured interface, as it appears on one device that runs the program."""

    name: str
    role: Role
    ifindex: int
    mac: bytes
    vlan: int = 0
    vrf: str | None = None
    control_word: bool = False
    flow_label: bool = False
    spread: tuple[int, ...] = ()
    """The cores that its labelled packets are handed to."""
    rules: int = 0
    """Those of the slice classifier that apply, a bit each."""
    stacked: frozenset[Stacked] = frozenset()
    via_tc: bool = False
    """Whether its device shows XDP less of a frame than TC, through which all then leave."""
    merges: bool = False
    """Whether long IP packets may have been merged, and are left to the kernel."""


@dataclass(frozen=True)
class L2Rewrite:
    """How a next hop is reached. The default is that it is not."""

    ifindex: int = 0
    vlan: int = 0
    source: bytes = bytes(6)
    destination: bytes | None = None
    """None while it is unresolved."""
    mtu: int = 0
    carrier: bool = False
    edge: bool = False
    circuit: bool = False
    queued: bool = False
    """Through the kernel's transmit path, instead of an XDP redirect."""
    one_buffer: bool = False
    """Only a frame that lies in one buffer can be redirected. Any other is queued."""
    bond: str | None = None
    watch: int = 0
    """The word by which the liveness process can take it out of use, or 0."""

    @property
    def usable(self) -> bool:
        return self.carrier and self.destination is not None


class Use(Enum):
    """What a group of paths serves; the values are the flags of `struct path`."""

    INGRESS = ""
    TRANSIT = "PATH_SWITCHED"
    PLAIN = "PATH_PLAIN"
    MEMBER = "PATH_MEMBER"


class PathKey(NamedTuple):
    """What an operator calls one path, however many groups have it."""

    hop: NextHop
    labels: Stack
    use: Use

    @classmethod
    def of(cls, path: Path, use: Use) -> "PathKey":
        return cls(path.next_hop, path.labels, Use.INGRESS if use is Use.TRANSIT else use)

    def row(self) -> dict[str, object]:
        via = self.hop.via
        return {"via": via and str(via), "dev": self.hop.dev, "labels": self.labels}


class Punt(NamedTuple):
    """A frame that the program did not finish, as it arrived but for its VLAN tag."""

    reason: str
    """The name of a punt, or of a drop that ICMP reports."""
    port: Port
    frame: bytes
    excess: int
    """By how many bytes it is too big; or a sample's EL, and below that its control bits."""


@dataclass(frozen=True)
class Fate:
    """What the program says that it does with a frame."""

    verdict: str
    """Either "forward", "replicate", "kernel", or the name of a drop or a punt."""
    frame: bytes
    """As it leaves."""
    dropped: bool
    entropy: int | None
    """The EL that chose the path: read from the packet, or computed for it."""
    basis: str | None
    """Where `entropy` came from: "el", "flow" or "labels"."""
    el_position: int | None
    bucket: int | None
    path: PathKey | None
    member: PathKey | None
    """The bond's member, if the path is on a bond."""
    ifindex: int
    excess: int
    """By how many bytes it is too big."""
    priority: int
    core: int | None = None
    """The one that `node.spread` hands it to."""
