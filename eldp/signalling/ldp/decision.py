"""Decides what this router is for a FEC, under ordered control (RFC 5036 section 2.6.1.2)."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from eldp.config.ldp import LdpConfig, Neighbor
from eldp.model.host import Host
from eldp.model.labels import EL, outgoing, without_pairs
from eldp.model.prefix import NEVER_FORWARDED, Address, Prefix
from eldp.model.route import MAX_PATHS, Action, NextHop, Over, Path, Route
from eldp.signalling.ldp.bindings import Bindings
from eldp.signalling.ldp.messages import Tlv
from eldp.signalling.ldp.peer import Binding

_BY_BGP = 186  # RTPROT_BGP


class Decision(NamedTuple):
    ingress: Route | None = None
    transit: Route | None = None
    """What the local label does."""
    egress: bool = False
    elc: bool = False
    passed_on: tuple[Tlv, ...] = ()


NO_LSP = Decision()


class _Downstream(NamedTuple):
    way: Path | Over
    name: Address
    binding: Binding

    def path(self, *, pair: bool) -> Path | Over:
        return replace(self.way, labels=outgoing(self.binding.label, pair=pair))


@dataclass(frozen=True)
class Surroundings:
    """All that a decision rests on, apart from the peers' mappings."""

    config: LdpConfig
    host: Host
    elc: bool
    core: Container[str]
    edge: Container[str]
    own: set[Prefix]
    """The host's loopback addresses."""
    tunnels_up: tuple[Neighbor, ...]
    sr_route: Callable[[Prefix], Route | None]
    held: Callable[[Prefix, NextHop], Binding | None]
    """The mapping that a next hop had given before a restart, until LDP has converged."""


def decide(fec: Prefix, bindings: Bindings, around: Surroundings) -> Decision:
    if fec.version != 4 or not any(fec in allowed for allowed in around.config.fecs):
        return NO_LSP
    if any(fec in special for special in NEVER_FORWARDED):
        return NO_LSP
    route = around.host.routes.get(fec)
    hops = route.paths if route else ()
    if fec in around.own or any(_is_core_subnet(fec, hop, around) for hop in hops):
        return Decision(egress=True, elc=around.elc)
    if fec in around.host.local:
        return NO_LSP
    direct = _by_next_hop(fec, hops, bindings, around)
    tunnelled = list(_by_tunnel(fec, hops, bindings, around))
    if downstreams := (tunnelled or direct)[:MAX_PATHS]:
        return _switched(fec, downstreams)
    if (sr := around.sr_route(fec)) and sr.action is Action.FORWARD and sr.paths:
        return _stitched(fec, sr)
    leaves = hops and all(hop.dev in around.edge for hop in hops)
    if route and leaves and fec.length and route.protocol != _BY_BGP:
        return Decision(egress=True, elc=around.elc)
    return NO_LSP


def _is_core_subnet(fec: Prefix, hop: Path, around: Surroundings) -> bool:
    """Any other route without a gateway leads to some router beyond this one."""
    addressed = around.host.links.by_subnet.get(fec, ())
    return hop.via is None and hop.dev in around.core and hop.dev in addressed


def _by_next_hop(
    fec: Prefix, hops: tuple[Path, ...], bindings: Bindings, around: Surroundings
) -> list[_Downstream]:
    """After a restart the next hops are heard from one by one, and no flow is to move meanwhile."""
    found, confirmed = [], False
    for hop in hops:
        if hop.via is None and fec.is_host:
            hop = replace(hop, via=fec.address)
        if hop.via is None or hop.dev not in around.core:
            continue
        peer = bindings.peer_at(hop.next_hop)
        if peer and (binding := peer.mapping(fec)):
            found.append(_Downstream(hop, peer.id.lsr, binding))
            confirmed = True
        elif not (peer and peer.complete) and (binding := around.held(fec, hop.next_hop)):
            found.append(_Downstream(hop, hop.via, binding))
    return found if confirmed else []


def _by_tunnel(
    fec: Prefix, hops: tuple[Path, ...], bindings: Bindings, around: Surroundings
) -> Iterator[_Downstream]:
    """RFC 6790 section 8.2. The far end maps what lies behind this router too, so choose."""
    for neighbor in around.tunnels_up:
        peer = bindings.peer_named(neighbor.address)
        if not (neighbor.tunnel and peer and (binding := peer.mapping(fec))):
            continue
        if neighbor.fecs:
            chosen = any(fec in listed for listed in neighbor.fecs)
        else:
            towards = around.host.route_to(neighbor.address)
            shared = {hop.next_hop for hop in towards.paths} if towards else set()
            without_ldp = not any(bindings.peer_at(hop.next_hop) for hop in hops)
            chosen = without_ldp and any(hop.next_hop in shared for hop in hops)
        if chosen or fec == Prefix.of(neighbor.address):
            yield _Downstream(Over(neighbor.tunnel), peer.id.lsr, binding)


def _switched(fec: Prefix, downstreams: list[_Downstream]) -> Decision:
    """An ingress knows each packet's path, so it decides on a pair path by path.

    Routers upstream do not, so they hear of ELC only if all next hops gave it (RFC 6790 section
    5.1.1). An unknown TLV may be a capability too, and goes by the same rule.
    """
    lacking = _names([each for each in downstreams if not each.binding.elc])
    origin, elc = _names(downstreams), not lacking
    note = f"no ELC in the mapping from {lacking}" if lacking else ""
    pushing = tuple(each.path(pair=each.binding.elc) for each in downstreams)
    swapping = tuple(each.path(pair=False) for each in downstreams)
    first, *others = (each.binding.passed_on for each in downstreams)
    return Decision(
        ingress=Route(pushing, origin=origin, note=note, elc=elc),
        transit=Route(swapping, origin=origin, note=note, elc=elc, fec=fec),
        elc=elc,
        passed_on=tuple(tlv for tlv in first if all(tlv in tlvs for tlvs in others)),
    )


def _stitched(fec: Prefix, sr: Route) -> Decision:
    """RFC 8662 section 6. A pair that the packet brings along stays below the SID."""
    paths = tuple(map(_in_transit, sr.paths))
    note = "; ".join(filter(None, ("stitched to segment routing", sr.note)))
    return Decision(
        transit=Route(paths, origin=sr.origin, note=note, elc=sr.elc, fec=fec), elc=sr.elc
    )


def _in_transit(path: Path | Over) -> Path | Over:
    """Without the ingress's pair. A backup keeps those within its repair list."""
    if isinstance(path, Path) and (backup := path.backup) and backup.labels[-1:] == (EL,):
        path = replace(path, backup=replace(backup, labels=backup.labels[:-1]))
    return replace(path, labels=without_pairs(path.labels))


def _names(downstreams: list[_Downstream]) -> str:
    return ", ".join(map(str, sorted({each.name for each in downstreams})))
