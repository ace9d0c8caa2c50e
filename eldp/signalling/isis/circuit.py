"""A point-to-point circuit: its hellos, and the three-way handshake of RFC 5303."""

import logging
import random
from dataclasses import dataclass, replace
from ipaddress import IPv4Address

from eldp.config.isis import Interface, IsisConfig
from eldp.model.host import Link
from eldp.model.prefix import Address
from eldp.signalling.isis import authentication
from eldp.signalling.isis.contents import Code, Contents, State, ThreeWay
from eldp.signalling.isis.pdus import LLC, Hello, padding
from eldp.signalling.isis.wire import SystemId, format_id

log = logging.getLogger(__name__)

_MAX_ADDRESSES = 15
_MAX_PDU = 0xFFFF - len(LLC)
_MIN_HELLO_GAP = 0.05


class Rejected(Exception):
    """A well-formed PDU is not acceptable. The argument is the reason to count it by."""


@dataclass
class Adjacency:
    system_id: SystemId
    levels: frozenset[int]
    circuit_id: int | None
    """The neighbour's extended local circuit ID."""
    expires: float
    since: float
    state: State = State.DOWN
    addresses: tuple[Address, ...] = ()
    versions: frozenset[int] = frozenset()
    resuming: bool = False
    """Its last hello says that it is not up yet, though it is for us: it may have restarted."""


class Circuit:
    """`link` is None while the interface is down or missing."""

    def __init__(self, config: IsisConfig, interface: Interface) -> None:
        self.config = config
        self.interface = interface
        self.link: Link | None = None
        self.adjacency: Adjacency | None = None
        self.unnumbered: IPv4Address | None = None
        """The address to offer where the link has none."""
        self.next_hello = 0.0
        self.losses = 0
        self._last_hello = -_MIN_HELLO_GAP

    @property
    def up(self) -> Adjacency | None:
        return self.adjacency if self.adjacency and self.adjacency.state is State.UP else None

    @property
    def room(self) -> int:
        """The longest PDU that the link carries."""
        return min(self.link.mtu - len(LLC), _MAX_PDU) if self.link else 0

    def address(self, version: int) -> Address | None:
        """This end's address, as hellos give it."""
        return next(iter(self._addresses(version)), None)

    def next_hop(self, version: int) -> Address | None:
        """The neighbour's address: one on a shared subnet, if it has any."""
        if not self.link or not self.up or version not in self.up.versions & self.config.versions:
            return None
        theirs = [a for a in self.up.addresses if a.version == version]
        near = [a for a in theirs if any(a in own.network for own in self.link.addresses)]
        return next(iter(near + theirs), None)

    def hurry(self) -> None:
        """Has the next hello go out now, within a limit that a neighbour cannot raise."""
        self.next_hello = min(self.next_hello, self._last_hello + _MIN_HELLO_GAP)

    def resume(self, system_id: SystemId, circuit_id: int | None, now: float) -> None:
        """Takes up an adjacency from before a restart.

        A neighbour that is up stays up on hearing Initializing, where Down would reset it.
        """
        expires = now + self.interface.hold_time
        self.adjacency = Adjacency(
            system_id, frozenset(), circuit_id, expires, now, State.INITIALIZING
        )

    def drop(self, why: str) -> None:
        if self.up:
            self.losses += 1
            neighbor = format_id(self.up.system_id)
            log.warning("IS-IS neighbour %s on %s is down: %s", neighbor, self.interface.name, why)
        if self.adjacency:
            self.adjacency = None
            self.hurry()

    def hello(self, now: float, hold_time: int = 0) -> bytes:
        assert self.link
        interface, adjacency = self.interface, self.adjacency
        self._last_hello = now
        self.next_hello = now + interface.hello_interval * random.uniform(0.75, 1)
        three_way = ThreeWay(State.DOWN, self.link.index)
        if adjacency:
            three_way = ThreeWay(
                adjacency.state, self.link.index, adjacency.system_id, adjacency.circuit_id
            )
        contents = Contents(
            areas=list(self.config.areas),
            versions=set(self.config.versions),
            addresses=self._addresses(4) + self._addresses(6),
            three_way=three_way,
        )
        hello = Hello(
            self.config.system_id,
            sum(interface.levels),
            hold_time or interface.hold_time,
            contents.encode(),
            self.link.index & 0xFF,
        )
        if interface.padding:  # so that the handshake fails where the two MTUs differ
            spare = self.room - len(hello.encode()) - authentication.overhead(interface.keys)
            hello = replace(hello, tlvs=(*hello.tlvs, *padding(spare)))
        return authentication.sign(hello, interface.keys)

    def receive(self, hello: Hello, now: float) -> None:
        """Raises Rejected."""
        contents = Contents.decode(hello.tlvs)
        self._screen(hello, contents)
        levels = frozenset(level for level in self.interface.levels if hello.circuit_type & level)
        usable = levels if set(contents.areas) & set(self.config.areas) else levels - {1}
        if not usable:
            self.drop("it shares no level or area")
            raise Rejected("area_mismatch" if levels else "level_mismatch")
        theirs = contents.three_way or ThreeWay(State.INITIALIZING)  # without one, trust the link
        old = self.adjacency
        if old and (old.system_id, old.circuit_id) != (hello.source, theirs.circuit):
            self.drop("another system or circuit answers")
        elif self.up and self.up.levels != usable:
            self.drop("its levels changed")
        elif self.up and theirs.state is State.DOWN:
            self.drop("it restarted")
        if self.adjacency is None and theirs.state is State.UP:
            self.hurry()  # it is we who restarted, and it has to hear so
            return
        adjacency = self.adjacency or Adjacency(hello.source, usable, theirs.circuit, now, now)
        adjacency.levels, adjacency.expires = usable, now + hello.hold_time
        adjacency.addresses = tuple(filter(_is_next_hop, contents.addresses))
        adjacency.versions = frozenset(contents.versions)
        adjacency.resuming = bool(self.up and contents.three_way and theirs.state is not State.UP)
        self.adjacency = adjacency
        state = State.INITIALIZING if theirs.state is State.DOWN else State.UP
        if state is not adjacency.state or adjacency.resuming:
            self.hurry()
        if state is not adjacency.state:
            adjacency.state, adjacency.since = state, now
            if state is State.UP:
                log.info(
                    "IS-IS neighbour %s on %s is up", format_id(hello.source), self.interface.name
                )

    def _screen(self, hello: Hello, contents: Contents) -> None:
        assert self.link
        if hello.lan_level:
            raise Rejected("lan_hello")
        if hello.source == self.config.system_id:
            raise Rejected("own_system_id")
        if {Code.THREE_WAY, Code.AREAS} & set(contents.malformed) or not hello.hold_time:
            raise Rejected("malformed")
        if (theirs := contents.three_way) and (
            theirs.neighbor not in (None, self.config.system_id)
            or theirs.neighbor_circuit not in (None, self.link.index)
        ):
            raise Rejected("other_neighbor")

    def _addresses(self, version: int) -> list[Address]:
        if not self.link or version not in self.config.versions:
            return []
        own: list[Address] = [a.ip for a in self.link.addresses if a.version == version]
        if version == 6:
            own = [address for address in own if address.is_link_local]
        elif not own and self.unnumbered:
            own = [self.unnumbered]
        return own[:_MAX_ADDRESSES]


def _is_next_hop(address: Address) -> bool:
    if address.version == 6:
        return address.is_link_local
    special = address.is_multicast or address.is_loopback or address.is_reserved
    return not (special or address.is_unspecified)
