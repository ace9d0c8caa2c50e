"""A system's circuits: which there are, and which kind each is."""

import logging
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address

from eldp.config.isis import IsisConfig, Network
from eldp.model.host import Link
from eldp.signalling.isis.adjacency import Heard
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.point_to_point import PointToPoint

log = logging.getLogger(__name__)

_PSEUDONODE_NUMBERS = frozenset(range(1, 256))
_SETTLING = 5
"""A LAN gives way only once in so many seconds, or two routers could keep changing places."""


class Circuits(dict[str, Circuit]):
    """By interface."""

    def __init__(self) -> None:
        self._lan_until: dict[str, float] = {}

    def configure(
        self,
        config: IsisConfig,
        links: Mapping[str, Link],
        router_id: IPv4Address | None,
        now: float,
    ) -> Iterator[Circuit]:
        """Yields each circuit once it is up to date, and each that has gone."""
        for dev in self.keys() - {interface.name for interface in config.interfaces}:
            self[dev].drop_all("it is no longer configured")
            yield self.pop(dev)
        for interface in config.interfaces:
            dev = interface.name
            circuit, link = self.setdefault(dev, PointToPoint(config, interface)), links.get(dev)
            link = link if link and link.up else None
            if not link or not circuit.link or circuit.link.index != link.index:
                circuit.drop_all("the link is down")
                circuit.refusals.clear()
                circuit.suspects.clear()
                circuit.silent_since = now
            elif (
                circuit.interface.levels != interface.levels or circuit.config.areas != config.areas
            ):
                circuit.drop_all("the levels or areas were reconfigured")
            if (circuit.interface, circuit.link) != (interface, link):
                circuit.hurry()
            circuit.config, circuit.interface, circuit.link = config, interface, link
            circuit.unnumbered = router_id
            if interface.network is Network.BROADCAST:
                self.make_lan(dev)
            elif interface.network is Network.POINT_TO_POINT:
                self._make_point_to_point(dev)
            if isinstance(circuit := self[dev], Lan):
                circuit.elect()
            yield circuit

    def adapt(self, dev: str, heard: Heard, now: float) -> Circuit:
        """The circuit, after `network = "auto"` has had its say on a hello."""
        circuit = self[dev]
        if circuit.interface.network is not Network.AUTO or not circuit.is_outgrown(heard, now):
            return circuit
        if not isinstance(circuit, Lan):
            self.make_lan(dev)
        elif now >= self._lan_until.get(dev, 0):
            self._lan_until[dev] = now + _SETTLING
            self._make_point_to_point(dev)
        if self[dev] is not circuit:
            kind = "a LAN" if isinstance(self[dev], Lan) else "point-to-point"
            log.info("IS-IS takes %s for %s, as its neighbour does", dev, kind)
        return self[dev]

    def make_lan(self, dev: str, number: int | None = None) -> None:
        """With the pseudonode `number`, which another LAN gives up if it has it."""
        circuit, lans = self[dev], {c.number: c for c in self.values() if isinstance(c, Lan)}
        if isinstance(circuit, Lan):
            spare = circuit.number
        elif spare := min(_PSEUDONODE_NUMBERS - lans.keys(), default=0):
            circuit = Lan(circuit.config, circuit.interface, spare)
            self._replace(circuit)
        else:
            return
        if number:
            lans.get(number, circuit).number = spare
            circuit.number = number

    def _make_point_to_point(self, dev: str) -> None:
        if isinstance(old := self[dev], Lan):
            self._replace(PointToPoint(old.config, old.interface))

    def _replace(self, new: Circuit) -> None:
        old, self[new.interface.name] = self[new.interface.name], new
        old.drop_all("the kind of network has changed")
        new.link, new.unnumbered = old.link, old.unnumbered
        new.losses, new.silent_since = old.losses, old.silent_since
