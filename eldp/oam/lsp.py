"""An LSP as its ingress sees it: what to call it, and how to put a probe on one of its paths.

A *key* names a path. It is the probe's EL and the low bits of its destination in 127/8, so that it
steers through routers that balance on labels and through those that balance on IP alike.
"""

from dataclasses import dataclass, replace

from eldp.errors import EldpError
from eldp.model.labels import ELI, without_pairs
from eldp.model.packet import Frame
from eldp.model.prefix import Address, Prefix
from eldp.model.route import Action, Over, Path, RsvpLsp, Source
from eldp.oam.datagram import Datagram, address_of, loopback_base
from eldp.oam.echo import message
from eldp.oam.echo.fec import ANY_IGP, EntropyFec, Fec, Kind, NilFec, PrefixFec
from eldp.oam.sockets import own_addresses
from eldp.oam.stacks import el_positions, first_el, lsp_labels, with_label, with_ttl
from eldp.oam.validation import IGP_CODES, KINDS, is_core, is_edge
from eldp.rib.resolve import MAX_RECURSION
from eldp.rib.table import Entry
from eldp.router.api import Node


@dataclass(frozen=True)
class Launch:
    """The first hop and the labels that the loaded program gives a key."""

    key: int
    path: Path
    frame: Frame
    ifindex: int
    priority: int

    @property
    def entropy_label(self) -> int | None:
        return first_el(self.frame.labels)

    def rekeyed(self, key: int) -> "Launch":
        stack = with_label(self.frame.stack, el_positions(self.frame.labels), key)
        return replace(self, key=key, frame=self.frame._replace(stack=stack))


def underlying(node: Node, prefix: Prefix) -> Entry | None:
    """The best route for exactly `prefix`, as it is before BFD steers it."""
    return next((e for e in node.rib.fecs.candidates(prefix) if e.source is not Source.BFD), None)


def _longest_match(node: Node, prefix: Prefix) -> tuple[Prefix, Entry] | None:
    found = ((key, underlying(node, key)) for key in prefix.supernets())
    return next(((key, entry) for key, entry in found if entry), None)


class Lsp:
    """The LSP of the longest match for `target`. Raises an EldpError if there is none to probe."""

    def __init__(self, node: Node, target: Prefix, source: Address | None = None) -> None:
        self._node = node
        found = _longest_match(node, target)
        if found is None or found[1].route.action is not Action.FORWARD:
            raise EldpError(f"no LSP to {target}; `eldp show fecs` lists those there are")
        self.prefix, self.entry = found
        self.paths = [
            path
            for path in self.entry.paths
            if is_core(node, path.dev) or (path.labels and not is_edge(node, path.dev))
        ]
        if not self.paths:
            raise EldpError(f"no LSP to {target}: {self.entry.problem or 'no path is in the core'}")
        if source and not node.host.owns(source):
            raise EldpError(f"{source} is not an address of this router")
        self.source = source or self._choose_source()
        inside = self._address_within()
        sender = self.source if self.source.version == inside.version else inside
        sample = Datagram(sender, inside, message.PORT, message.PORT, b"", tos=0)
        self._sample = Frame(b"", b"", (), sample.encode())

    def launch(self, key: int = 0) -> Launch | None:
        """None if its path is down. Key 0 leaves the choice to the program, as for a flow."""
        outcome = self._node.probe(self._sample, entropy=key)
        if outcome.verdict != "forward" or outcome.path is None:
            return None
        taken = outcome.path.hop, outcome.path.labels
        if (path := next((p for p in self.paths if (p.next_hop, p.labels) == taken), None)) is None:
            return None
        frame = Frame.decode(outcome.frame)._replace(ethertype=0)
        key = first_el(frame.labels) or outcome.entropy or key  # a slice sets the top bits
        return Launch(key, path, frame, outcome.ifindex, outcome.priority)

    def renewed(self, launch: Launch) -> Launch:
        """`launch` as things are now, but to the same neighbour even if its key has left that."""
        if (fresh := self.launch(launch.key)) and fresh.path == launch.path:
            return fresh
        mac = self._node.locate(launch.path.next_hop).destination
        return replace(launch, frame=launch.frame._replace(destination=mac)) if mac else launch

    def datagram(self, launch: Launch, ports: tuple[int, int], payload: bytes) -> Datagram:
        version = self.source.version
        destination = address_of(loopback_base(version) + launch.key, version)
        return Datagram(self.source, destination, *ports, payload, ttl=1)

    def send(self, launch: Launch, datagram: Datagram, ttl: int = 255) -> bool:
        frame = launch.frame._replace(
            stack=with_ttl(launch.frame.stack, ttl), payload=datagram.encode()
        )
        return self._node.send_frame(launch.ifindex, frame.encode(), launch.priority)

    def fecs(self, path: Path) -> tuple[Fec, ...]:
        """The LSPs that a path nests, outermost first, as far as the routes tell."""
        return self._fecs(self.prefix, self.entry, path, 0)

    def _fecs(self, prefix: Prefix, entry: Entry, path: Path, depth: int) -> tuple[Fec, ...]:
        own = _fec_of(prefix, entry)
        for over in entry.route.paths if depth < MAX_RECURSION else ():
            if isinstance(over, Over) and (carrier := self._carrier(over)):
                for outer in carrier[1].paths:
                    nested = without_pairs(outer.labels + over.labels) == without_pairs(path.labels)
                    if nested and outer.next_hop == path.next_hop:
                        inner = (own,) if without_pairs(over.labels) else ()
                        return self._fecs(*carrier, outer, depth + 1) + inner
        return (own,)

    def _carrier(self, over: Over) -> tuple[Prefix, Entry] | None:
        if not isinstance(over.lsp, str):
            found = self._node.rib.lsp_to(over.lsp)
            return found and (found[0], underlying(self._node, found[0]) or found[1])
        tunnel = self._node.rib.tunnels.best.get(over.lsp)
        if tunnel is None or (fec := tunnel.route.fec) is None:
            return None
        return Prefix.of(fec.endpoint) if isinstance(fec, RsvpLsp) else fec, tunnel

    def _choose_source(self) -> Address:
        """A loopback of the other IP version is more surely routed than a link's address."""
        for devs in ((), [path.dev or "" for path in self.paths]):
            owned = own_addresses(self._node, *devs)
            if best := min(owned, key=lambda a: a.version != self.prefix.version, default=None):
                return best
        raise EldpError("no address for replies to come to; put node.router_id on lo")

    def _address_within(self) -> Address:
        """One that no longer prefix captures."""
        first, size = int(self.prefix.address), 1 << self.prefix.bits - self.prefix.length
        for step in range(64):
            address = address_of(first + (size - 1) * step // 63, self.prefix.version)
            found = self._node.rib.lookup(Prefix.of(address))
            if found and found[0] == self.prefix:
                return address
        raise EldpError(f"longer prefixes cover {self.prefix}; name one of them")


def _fec_of(prefix: Prefix, entry: Entry) -> Fec:
    if isinstance(entry.route.fec, RsvpLsp):
        return entry.route.fec
    igp = IGP_CODES.get(entry.source, ANY_IGP)
    return PrefixFec(KINDS.get(entry.source, Kind.GENERIC), prefix, igp)


def target_stack(fecs: tuple[Fec, ...], labels: list[int]) -> tuple[Fec, ...]:
    """`fecs`, with the entries for the first pair of `labels` in their place (RFC 8012 section 4).

    A pair above them all is left out: a Nil FEC on top would turn validation off.
    """
    for position in el_positions(labels)[:1]:
        if (above := len(fecs) - len(lsp_labels(labels[position + 1 :]))) > 0:
            return (*fecs[:above], NilFec(ELI), EntropyFec(labels[position]), *fecs[above:])
    return fecs
