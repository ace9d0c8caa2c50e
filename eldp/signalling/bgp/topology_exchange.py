"""Gives BGP-LS the IGP's topology, and the router the topology that BGP-LS has learnt."""

from collections.abc import Callable
from itertools import chain

from eldp.config.frr import reads_ospf
from eldp.model.topology import IGPS, Topology
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.bgp.messages import Family
from eldp.signalling.bgp.speaker import Speaker
from eldp.signalling.bgp.topology_in import TopologyBuilder, differ
from eldp.signalling.bgp.topology_out import link_state_of
from eldp.steps import Steps

_SHARE = 0.2
"""A topology is one value, which is made anew however little has changed."""


class TopologyExchange:
    def __init__(self, node: Node, speaker: Speaker, on_export: Callable[[], None]) -> None:
        self._node, self._speaker, self._on_export = node, speaker, on_export
        job, urgent = node.scheduler.job, Priority.PROTOCOL
        self.exporting = job("BGP-LS export", urgent, self._export, share=_SHARE)
        self.importing = job("BGP-LS import", urgent, self._import, share=_SHARE)
        node.on_topology.connect(self._follow_topology)

    @property
    def has_igp(self) -> bool:
        return "isis" in self._node.config.sections or reads_ospf(self._node.config)

    def close(self) -> None:
        self._node.on_topology.disconnect(self._follow_topology)
        self.exporting.close()
        self.importing.close()

    def _follow_topology(self, source: str) -> None:
        if source in IGPS:
            self.exporting.wake()

    def _export(self) -> Steps[None]:
        speaker, topologies = self._speaker, self._node.topologies
        wanted = any(Family.LINK_STATE in neighbor.families for neighbor in speaker.neighbors)
        exported = [topologies[igp] for igp in IGPS if wanted and igp in topologies]
        tables = (link_state_of(topology, speaker.config.asn) for topology in exported)
        yield from speaker.originate_link_state(chain.from_iterable(tables))
        self._on_export()

    def _import(self) -> Steps[None]:
        builder, table = TopologyBuilder(), self._speaker.selected[Family.LINK_STATE]
        for key in list(table):
            if (selection := table.get(key)) and selection.paths and isinstance(key, bytes):
                offer = selection.paths[0].offer
                origin = f"bgp-ls {offer.neighbor.name}"
                builder.add(key, offer.attributes.link_state or b"", origin)
            yield None
        topology = yield from builder.build()
        if (yield from differ(self._node.topologies.get("bgp-ls", Topology()), topology)):
            self._node.set_topology("bgp-ls", topology if topology.routers else None)
