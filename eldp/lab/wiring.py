"""Lays a topology out in a lab, and writes it down again with the addresses that it got."""

from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any

from eldp.errors import ConfigError
from eldp.lab.lab import End, Lab
from eldp.lab.router import Router
from eldp.model import topology as model

MAX_NODES = 250
MAX_WIRES = 2000

_LOOPBACKS = IPv4Address("198.19.0.0")

Wires = list[tuple[End, End]]
Progress = Callable[[str, int, int], None]
"""Takes a stage, and how many of its steps are done out of how many."""


class Wiring:
    """A namespace for each node, and a veth pair for each link or member of a LAG.

    The lab's own router IDs, addresses and interfaces replace any that the topology gives.
    """

    def __init__(self, lab: Lab, topology: model.Topology, progress: Progress) -> None:
        self._topology = topology
        self._both_ways = list(zip(topology.links[::2], topology.links[1::2], strict=True))
        wires = sum(link.width for link, _ in self._both_ways)
        if len(topology.routers) > MAX_NODES or wires > MAX_WIRES:
            raise ConfigError(f"past a lab's limit of {MAX_NODES} nodes or {MAX_WIRES:,} links")
        if lonely := topology.routers.keys() - {link.source for link in topology.links}:
            raise ConfigError(f'the node "{min(lonely)}" has no link; add one, or remove the node')
        self.routers: dict[str, Router] = {}
        self.loopbacks = {name: _LOOPBACKS + n for n, name in enumerate(topology.routers, 1)}
        self.wires: dict[model.Link, Wires] = {}
        """For each direction of each link, with its source's end first."""
        for done, (name, loopback) in enumerate(self.loopbacks.items(), 1):
            self.routers[name] = lab.router(name)
            self.routers[name].ip(f"address add {loopback}/32 dev lo")
            progress("nodes", done, len(self.loopbacks))
        for done, (link, back) in enumerate(self._both_ways, 1):
            ends = self.routers[link.source], self.routers[link.target]
            self.wires[link] = [lab.link(*ends) for _ in range(link.width)]
            self.wires[back] = [(far, near) for near, far in self.wires[link]]
            progress("links", done, len(self._both_ways))

    def devs(self, name: str) -> list[str]:
        own = (wires for link, wires in self.wires.items() if link.source == name)
        return [near.dev for wires in own for near, _ in wires]

    def document(self) -> dict[str, Any]:
        """The values of a topology file that the lab's daemons can forward by."""
        routers, bindings = self._topology.routers, self._topology.bindings
        return {
            "nodes": {name: self._node(router) for name, router in routers.items()},
            "links": [self._link(link, back) for link, back in self._both_ways],
            "bindings": {name: _binding(binding) for name, binding in bindings.items()},
        }

    def _node(self, router: model.Router) -> dict[str, Any]:
        return {
            "router_id": self.loopbacks[router.name],
            "index": router.index,
            "srgb": [[block.start, block.stop - 1] for block in router.srgb],
            "erld": router.erld,
            "msd": router.msd,
            "msd_includes_service": router.msd_includes_service,
            "overload": router.overload,
        }

    def _link(self, link: model.Link, back: model.Link) -> dict[str, Any]:
        wires = [
            {"addresses": [near.address, far.address], "devs": [near.dev, far.dev]}
            for near, far in self.wires[link]
        ]
        members = [
            {"name": near.name, "sids": [near.sid, far.sid], **wire}
            for near, far, wire in zip(link.members, back.members, wires, strict=False)
        ]
        return {
            "ends": [link.source, link.target],
            "name": link.name or None,
            "metric": [link.metric, back.metric],
            "msd": None if link.msd is None else [link.msd, back.msd],
            "sids": [link.sid, back.sid],
            "set_sids": link.set_sid and [link.set_sid, back.set_sid],
            **({"members": members} if members else wires[0]),
        }


def _binding(binding: model.Binding) -> dict[str, Any]:
    return {
        "anchor": binding.anchor,
        "sid": binding.sid,
        "index": binding.index,
        "segments": binding.segments or None,
        "tail": binding.tail,
        "elc": binding.elc,
        "tunnel": binding.tunnel,
    }
