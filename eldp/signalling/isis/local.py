"""What this router has of its own: its adjacencies with their SIDs, and its prefixes."""

from collections.abc import Callable

from eldp.errors import CapacityError
from eldp.model.prefix import Prefix
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis import advertising, ldp_sync
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.lan import Lan
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.spf import Exit
from eldp.signalling.isis.wire import NodeId, SystemId, format_id
from eldp.steps import Steps


class Local:
    """Replaces `exits` and `prefixes` when they differ, and never changes them in place."""

    def __init__(self, node: Node, speaker: Speaker, on_surveyed: Callable[[], None]) -> None:
        self.exits: list[Exit] = []
        self.prefixes: dict[Prefix, Reach] = {}
        self.job = node.scheduler.job("IS-IS adjacencies", Priority.PROTOCOL, self._survey)
        self._node, self._speaker, self._on_surveyed = node, speaker, on_surveyed
        self._label_owners: set[str] = set()

    def release_labels(self) -> None:
        for owner in self._label_owners:
            self._node.labels.release(owner)

    def _survey(self) -> Steps[None]:
        labels, exits, shortage = self._node.labels, [], None
        prefixes = yield from advertising.own_prefixes(self._speaker.config, self._node.host.links)
        owners = set()
        for dev, circuit in list(self._speaker.circuits.items()):
            labelled = circuit.config.srgb and dev in self._node.config.node.core
            for first in exits_of(circuit):
                exits.append(first)
                try:
                    for version in first.gateways if labelled else ():
                        owners.add(owner := _owner(first, version))
                        first.sids[version] = labels.allocate(owner)
                except CapacityError as error:
                    shortage = CapacityError(f"{dev} gets no adjacency SID: {error}")
            yield None
        self._keep_labels(owners)
        labels.save()
        synchronised = {each.name for each in self._speaker.config.interfaces if each.ldp_sync}
        ldp = self._node.ldp_sync
        exits = ldp_sync.costed_out(exits, synchronised & ldp.waiting, ldp.in_session)
        if exits != self.exits:
            self.exits = exits
        if prefixes != self.prefixes:
            self.prefixes = prefixes
        self._on_surveyed()
        if shortage:
            raise shortage

    def _keep_labels(self, in_use: set[str]) -> None:
        """A link keeps its labels while it is down. A LAN's neighbours come and go with theirs."""
        links = {_link_owner(dev, version) for dev in self._speaker.circuits for version in (4, 6)}
        for owner in self._label_owners - in_use - links:
            self._node.labels.release(owner)
        self._label_owners = in_use | links


def _link_owner(dev: str, version: int) -> str:
    return f"isis {dev} ipv{version}"


def _owner(first: Exit, version: int) -> str:
    link = _link_owner(first.dev, version)
    return f"{link} {format_id(first.node[:6])}" if first.lan else link


def exits_of(circuit: Circuit) -> list[Exit]:
    """On a LAN, one for each neighbour; or two, if each level has a DIS of its own."""
    ways: dict[tuple[SystemId, NodeId | None], Exit] = {}
    interface, address = circuit.interface, next(iter(circuit.addresses(4)), None)
    for up in sorted(circuit.sound, key=lambda each: each.system_id):
        lan = circuit.pseudonode(min(up.levels))
        if not circuit.link or (isinstance(circuit, Lan) and not lan):
            continue
        other = ways.get((up.system_id, lan))
        ways[up.system_id, lan] = Exit(
            interface.name,
            up.system_id + b"\0",
            up.levels | other.levels if other else up.levels,
            interface.metric,
            circuit.gateways(up),
            (circuit.link.index, up.circuit_id or 0),
            address,
            lan=lan,
        )
    return list(ways.values())
