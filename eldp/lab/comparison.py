"""Sets the packets that each link carried beside ideal ECMP."""

from typing import Any

from eldp.lab.network import Traffic
from eldp.placement.loads import Loads


class Comparison:
    """Loads are in per cent of what the busiest link would ideally carry."""

    def __init__(self, traffic: Traffic, units: Loads, flows: int) -> None:
        self._packets = traffic.packets
        self._expected = {link: units.get(link, 0.0) * flows for link in traffic.packets}
        busiest = max(self._expected.values())
        self.loads = {link: 100 * sum(wires) / busiest for link, wires in traffic.packets.items()}
        self.ideal = {link: 100 * packets / busiest for link, packets in self._expected.items()}

    @property
    def deviation(self) -> float:
        """Of the link that is furthest from its ideal, in points."""
        return max(abs(load - self.ideal[link]) for link, load in self.loads.items())

    def rows(self) -> list[dict[str, Any]]:
        return [
            {
                "from": link.source,
                "to": link.target,
                "name": link.name or None,
                "packets": sum(wires),
                "members": wires if link.lag else None,
                "ideal_packets": round(self._expected[link]),
                "load": round(self.loads[link], 2),
                "ideal": round(self.ideal[link], 2),
            }
            for link, wires in self._packets.items()
        ]
