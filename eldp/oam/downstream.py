"""Where a transit router sends each EL that a request offers. The loaded program is asked."""

from collections import defaultdict
from dataclasses import dataclass, replace

from eldp.model.forwarding import Fate, Port
from eldp.model.labels import EL, ELI, FIRST_UNRESERVED, IMPLICIT_NULL, ROUTER_ALERT, Stack
from eldp.model.packet import Frame
from eldp.model.route import NextHop, Path, Source
from eldp.oam.datagram import Datagram, address_of, loopback_base
from eldp.oam.echo.fec import EntropyFec, NilFec, lsp_positions
from eldp.oam.echo.mapping import (
    UNKNOWN_NEIGHBOUR,
    DownstreamLabel,
    FecChange,
    Flag,
    Interface,
    Mapping,
    Protocol,
)
from eldp.oam.echo.message import Echo
from eldp.oam.echo.multipath import Form, Multipath
from eldp.oam.stacks import el_positions, first_el, lsp_labels, spelt_out, with_label, with_ttl
from eldp.router.api import Node
from eldp.steps import Steps

MAX_ASKED = 256
"""How many of a request's labels or addresses are looked up."""
_CONTROL_WORD = bytes(32)
_PROTOCOLS = {
    Source.STATIC: Protocol.STATIC,
    Source.API: Protocol.STATIC,
    Source.BGP: Protocol.BGP,
    Source.LDP: Protocol.LDP,
    Source.RSVP: Protocol.RSVP,
    Source.OSPF: Protocol.OSPF,
    Source.ISIS: Protocol.ISIS,
}


@dataclass(frozen=True)
class Request:
    """An echo request, and all that it came in."""

    echo: Echo
    datagram: Datagram
    frame: Frame
    port: Port

    @property
    def mapping(self) -> Mapping | None:
        return self.echo.mappings[0] if self.echo.mappings else None

    @property
    def offer(self) -> Multipath:
        return self.mapping.multipath if self.mapping else Multipath()

    @property
    def knows_entropy(self) -> bool:
        """Whether its sender implements RFC 8012."""
        named = any(isinstance(fec, EntropyFec) for fec in self.echo.fecs)
        return named or self.offer.form is Form.BOTH


def mapping_for(node: Node, path: Path, source: Source, labels: list[int]) -> Mapping:
    """`labels` are those that the next hop will see."""
    own = [_PROTOCOLS.get(source, Protocol.UNKNOWN)]
    if path.labels[:1] in ((), (EL,)):
        labels = [IMPLICIT_NULL, *labels]
    protocols = own + [Protocol.UNKNOWN] * (len(labels) - 1)
    interface = Interface(path.via, path.via) if path.via else Interface(UNKNOWN_NEIGHBOUR[4], 0)
    mtu = node.locate(path.next_hop).mtu
    return Mapping(interface, mtu, labels=tuple(map(DownstreamLabel, labels, protocols)))


class Downstream:
    """The next hops of one request, whose label at `position` is switched here."""

    def __init__(self, node: Node, request: Request, position: int) -> None:
        self._node, self._request = node, request
        labels = request.frame.labels
        self._switched = labels[position:]
        kept = tuple(e for e in request.frame.stack if e.label != ROUTER_ALERT)
        non_ip = bool(request.mapping and request.mapping.flags & Flag.NON_IP)
        # As short as it can be: the request's own size must not make it too big.
        payload = _CONTROL_WORD if non_ip else request.datagram._replace(payload=b"").encode()
        self._frame = request.frame._replace(stack=with_ttl(kept, 255), payload=payload)
        self.outcome = node.probe(self._frame, request.port)
        """What would become of the request itself, had its TTL not run out."""
        settings = node.config.node
        reads_ip = settings.hash_payload and len(kept) <= settings.erld and not non_ip
        self._by_label = self.outcome.basis == "el" or not reads_ip
        # RFC 8012 section 2: the first EL, or else the bottom label.
        bottom = [len(kept) - 1] if len(self._switched) > 1 else []
        self._varied = el_positions(self._frame.labels)[:1] or bottom

    def mappings(self, paths: list[Path], source: Source) -> Steps[tuple[Mapping, ...]]:
        taken: dict[tuple[NextHop, Stack], dict[int, Fate]] = defaultdict(dict)
        for key in self._offered():
            outcome = self._node.probe(self._frame_for(key), self._request.port)
            if outcome.path:
                taken[outcome.path.hop, outcome.path.labels][key] = outcome
            yield None
        return tuple(self._mapping(p, source, taken[p.next_hop, p.labels]) for p in paths)

    def _offered(self) -> list[int]:
        offer = self._request.offer
        if self._by_label:
            return [label for label in offer.labels if label >= FIRST_UNRESERVED][:MAX_ASKED]
        base = loopback_base(self._request.datagram.source.version)
        return [address for address in offer.addresses if address >> 24 == base >> 24][:MAX_ASKED]

    def _frame_for(self, key: int) -> Frame:
        if self._by_label:
            return self._frame._replace(stack=with_label(self._frame.stack, self._varied, key))
        datagram = self._request.datagram
        destination = address_of(key, datagram.source.version)
        payload = datagram._replace(destination=destination, payload=b"").encode()
        return self._frame._replace(payload=payload)

    def _mapping(self, path: Path, source: Source, taken: dict[int, Fate]) -> Mapping:
        pushes = EL in path.labels and self._request.knows_entropy
        flags = Flag.PUSHES_EL * pushes
        flags |= Flag.BY_LABEL * (self._by_label and self._request.knows_entropy)
        labels = self._outgoing(path, next(iter(taken.values()), None))
        return replace(
            mapping_for(self._node, path, source, labels),
            flags=flags,
            multipath=self._multipath(taken, pushes),
            changes=self._changes(labels),
        )

    def _outgoing(self, path: Path, example: Fate | None) -> list[int]:
        if example and example.verdict == "forward":
            return Frame.decode(example.frame).labels
        below = self._switched[1:]
        if path.pop_pair and below[:1] == [ELI]:
            below = below[2:]
        return spelt_out(path.labels, self.outcome.entropy or FIRST_UNRESERVED) + below

    def _multipath(self, taken: dict[int, Fate], pushes: bool) -> Multipath:
        """The cases of RFC 8012 sections 8.1 to 8.4."""
        offer = self._request.offer
        fitting = Form.LABEL_MASK if self._by_label else offer.address_form
        if offer.form is Form.NONE or offer.form not in (fitting, Form.BOTH):
            return Multipath()
        form = Form.BOTH if pushes else offer.form
        if not taken:
            return Multipath(form if form is Form.BOTH else Form.NONE)
        pushed = (first_el(Frame.decode(outcome.frame).labels) or 0 for outcome in taken.values())
        associated = tuple(pushed) if pushes else ()
        if self._by_label:
            return Multipath(form, labels=tuple(taken), associated=associated)
        return Multipath(form, tuple(taken), associated=associated, address_form=fitting)

    def _changes(self, outgoing: list[int]) -> tuple[FecChange, ...]:
        """A pop for each LSP that has ended, and a push for each tunnel that starts here."""
        if self._request.echo.deprecated:
            return ()
        levels = len(lsp_labels(self._switched))
        ended = len(lsp_positions(self._request.echo.fecs)) - levels
        started = len(lsp_labels(outgoing)) - levels
        return (FecChange(push=False),) * ended + (FecChange(True, NilFec()),) * started
