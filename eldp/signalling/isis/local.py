"""What this router has of its own: its adjacencies with their SIDs, and its prefixes."""

from collections.abc import Callable

from eldp.errors import CapacityError
from eldp.model.prefix import Prefix
from eldp.router.api import Node
from eldp.router.scheduler import Priority
from eldp.signalling.isis import advertising
from eldp.signalling.isis.circuit import Circuit
from eldp.signalling.isis.reachability import Reach
from eldp.signalling.isis.speaker import Speaker
from eldp.signalling.isis.spf import Exit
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
        circuits = dict(self._speaker.circuits)
        owners = {_owner(dev, version) for dev in circuits for version in (4, 6)}
        for owner in self._label_owners - owners:
            labels.release(owner)
        self._label_owners = owners
        for dev, circuit in circuits.items():
            if first := _exit_of(circuit):
                exits.append(first)
                if circuit.config.srgb and dev in self._node.config.node.core:
                    try:
                        first.sids.update(
                            {v: labels.allocate(_owner(dev, v)) for v in first.gateways}
                        )
                    except CapacityError as error:
                        shortage = CapacityError(f"{dev} gets no adjacency SID: {error}")
            yield None
        labels.save()
        if exits != self.exits:
            self.exits = exits
        if prefixes != self.prefixes:
            self.prefixes = prefixes
        self._on_surveyed()
        if shortage:
            raise shortage


def _owner(dev: str, version: int) -> str:
    return f"isis {dev} ipv{version}"


def _exit_of(circuit: Circuit) -> Exit | None:
    up, interface = circuit.up, circuit.interface
    if not up or not circuit.link:
        return None
    gateways = {version: address for version in (4, 6) if (address := circuit.next_hop(version))}
    node, ids = up.system_id + b"\0", (circuit.link.index, up.circuit_id or 0)
    return Exit(
        interface.name, node, up.levels, interface.metric, gateways, ids, circuit.address(4)
    )
