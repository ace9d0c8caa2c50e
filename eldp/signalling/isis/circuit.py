"""What point-to-point circuits and LANs share: the link, its hellos and its adjacencies."""

import logging
import random
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from ipaddress import IPv4Address

from eldp.config.isis import Interface, IsisConfig
from eldp.model.host import Link
from eldp.model.prefix import Address
from eldp.signalling.isis import authentication
from eldp.signalling.isis.adjacency import Adjacency, Heard, Refusal, Rejected
from eldp.signalling.isis.contents import Code, Contents, State, ThreeWay
from eldp.signalling.isis.families import topologies_of, topology_of
from eldp.signalling.isis.pdus import LLC, Hello, padding
from eldp.signalling.isis.wire import NodeId, format_area, format_id

log = logging.getLogger(__name__)

_MAX_ADDRESSES = 15
_MAX_REFUSALS = 16
_MAX_PDU = 0xFFFF - len(LLC)
_MIN_HELLO_GAP = 0.05


class Circuit(ABC):
    """`link` is None while the interface is down or missing."""

    def __init__(self, config: IsisConfig, interface: Interface) -> None:
        self.config = config
        self.interface = interface
        self.link: Link | None = None
        self.unnumbered: IPv4Address | None = None
        """The address to offer where the link has none."""
        self.adjacencies: list[Adjacency] = []
        self.refusals: dict[bytes, Refusal] = {}
        self.suspects: dict[Address, float] = {}
        """The addresses with which BFD has failed, and when each is forgotten if it stays away."""
        self.next_hello = 0.0
        self.losses = 0
        self.silent_since = 0.0
        """When the link came up, or last brought a hello."""
        self._last_hello = -_MIN_HELLO_GAP

    @abstractmethod
    def is_outgrown(self, heard: Heard, now: float) -> bool:
        """Whether `network = "auto"` should make it the other kind of circuit."""

    @abstractmethod
    def receive(self, heard: Heard, levels: frozenset[int], now: float) -> None:
        """Takes in a hello that `admit` has passed for `levels`. Raises Rejected."""

    @abstractmethod
    def sender(self, level: int, mac: bytes) -> Adjacency | None:
        """The adjacency, if it is up, that an LSP or SNP has come over."""

    @abstractmethod
    def _drafts(self) -> Iterable[Hello]:
        """The hellos to send, yet to be padded and signed."""

    def pseudonode(self, level: int) -> NodeId | None:
        return None

    @property
    def up(self) -> list[Adjacency]:
        return [each for each in self.adjacencies if each.state is State.UP]

    @property
    def room(self) -> int:
        """The longest PDU that the link carries."""
        return min(self.link.mtu - len(LLC), _MAX_PDU) if self.link else 0

    def addresses(self, version: int) -> list[Address]:
        """This end's, as hellos give them."""
        if not self.link or version not in self.config.versions:
            return []
        own: list[Address] = [a.ip for a in self.link.addresses if a.version == version]
        if version == 6:
            own = [address for address in own if address.is_link_local]
        elif not own and self.unnumbered:
            own = [self.unnumbered]
        return own[:_MAX_ADDRESSES]

    def is_on_link(self, address: Address) -> bool:
        return bool(self.link and any(address in own.network for own in self.link.addresses))

    def gateways(self, adjacency: Adjacency) -> dict[int, Address]:
        """The neighbour's address in each IP version: one on a shared subnet, if it has any."""
        said = adjacency.said
        return {
            version: next(filter(self.is_on_link, theirs), theirs[0])
            for version in sorted(said.versions & self.config.versions)
            if topology_of(self.config, version) in (said.topologies or (0,))
            and (theirs := adjacency.addresses(version))
        }

    @property
    def sound(self) -> list[Adjacency]:
        """Those that are up, and whose BFD has not failed."""
        return [each for each in self.up if not self.is_suspect(each)]

    def is_suspect(self, adjacency: Adjacency) -> bool:
        return not self.suspects.keys().isdisjoint(adjacency.said.addresses)

    def hurry(self) -> None:
        """Has the next hello go out now, within a limit that a neighbour cannot raise."""
        self.next_hello = min(self.next_hello, self._last_hello + _MIN_HELLO_GAP)

    def hellos(self, now: float, hold_time: int = 0) -> Iterator[bytes]:
        interface = self.interface
        self._last_hello = now
        self.next_hello = now + interface.hello_interval * random.uniform(0.75, 1)
        for draft in self._drafts():
            hello = replace(draft, hold_time=hold_time or draft.hold_time)
            if interface.padding:  # so that the handshake fails where the two MTUs differ
                spare = self.room - len(hello.encode()) - authentication.overhead(interface.keys)
                hello = replace(hello, tlvs=(*hello.tlvs, *padding(spare)))
            yield authentication.sign(hello, interface.keys)

    def admit(self, heard: Heard) -> frozenset[int]:
        """The levels that a hello is good for (ISO 10589 8.2.4, 8.4.2). Raises Rejected."""
        hello, config = heard.hello, self.config
        theirs = frozenset(level for level in (1, 2) if hello.circuit_type & level)
        offered = frozenset({hello.lan_level}) & theirs if hello.lan_level else theirs
        damaged = {Code.THREE_WAY, Code.AREAS} & set(heard.contents.malformed)
        if damaged or not offered or not hello.hold_time:
            raise Rejected("malformed", "its hellos are malformed")
        if hello.source == config.system_id:
            raise Rejected("own_system_id", "it has this router's system ID; give each its own net")
        shared = theirs & self.interface.levels
        usable = shared if set(heard.contents.areas) & set(config.areas) else shared - {1}
        for adjacency in list(self.adjacencies):
            if adjacency.system_id == hello.source and not usable & (adjacency.levels or usable):
                self.drop(adjacency, "it has left the level or the area")
        if not shared:
            levels = f"level {min(theirs)}, and this interface in {min(self.interface.levels)}"
            raise Rejected("level_mismatch", f"it is in {levels}; give both ends one level")
        if not usable:
            areas = f"{_areas(heard.contents.areas)}, and this router in {_areas(config.areas)}"
            raise Rejected("area_mismatch", f"it is in area {areas}; use one area, or level 2")
        return usable & offered

    def refuse(self, mac: bytes, refusal: Refusal) -> None:
        """Notes why a hello was dropped, for the operator."""
        if before := self.refusals.pop(mac, None):
            refusal = refusal._replace(shown_from=min(before.shown_from, refusal.shown_from))
        self.refusals[mac] = refusal
        if len(self.refusals) > _MAX_REFUSALS:
            del self.refusals[next(iter(self.refusals))]

    def forget_refusals(self, now: float) -> None:
        self.refusals = {mac: each for mac, each in self.refusals.items() if now < each.expires}

    def drop(self, adjacency: Adjacency, why: str) -> None:
        self._enter(adjacency, State.DOWN, adjacency.since, why)
        self.adjacencies.remove(adjacency)

    def drop_all(self, why: str) -> None:
        for adjacency in list(self.adjacencies):
            self.drop(adjacency, why)

    def _enter(self, adjacency: Adjacency, state: State, now: float, why: str) -> None:
        """`why` is told if that takes it down."""
        if state is adjacency.state:
            return
        subject = f"IS-IS neighbour {format_id(adjacency.system_id)} on {self.interface.name}"
        if adjacency.heard and adjacency.heard.hello.lan_level and len(self.interface.levels) > 1:
            subject += f" in level {adjacency.heard.hello.lan_level}"
        if state is State.UP:
            log.info("%s is up", subject)
        elif adjacency.state is State.UP:
            self.losses += 1
            log.warning("%s is down: %s", subject, why)
        adjacency.state, adjacency.since = state, now
        self.hurry()

    def _draft(self, three_way: ThreeWay | None = None) -> Hello:
        config, interface = self.config, self.interface
        contents = Contents(
            areas=list(config.areas),
            versions=set(config.versions),
            topologies=topologies_of(config),
            addresses=self.addresses(4) + self.addresses(6),
            three_way=three_way,
        )
        return Hello(
            config.system_id, sum(interface.levels), interface.hold_time, contents.encode()
        )


def _areas(areas: Iterable[bytes]) -> str:
    return ", ".join(map(format_area, list(areas)[:3])) or "none"
