"""Chooses among the routes for one prefix (RFC 4271 section 9.1), and makes RIB routes of them."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from eldp.model.labels import Stack, outgoing
from eldp.model.prefix import Prefix
from eldp.model.route import Over, Route
from eldp.signalling.bgp.as_path import AS_SEQUENCE, path_length
from eldp.signalling.bgp.neighbor import Candidate, Offer, Reachability

DEFAULT_LOCAL_PREF = 100


class Selection(NamedTuple):
    """The routes in use for one key of one family."""

    paths: tuple[Candidate, ...] = ()
    """The best first. Empty if this router originates the key."""
    forwards: bool = False
    """Whether their next hops resolve, so that they can carry traffic."""
    label: int | None = None
    """The local label that is swapped for theirs."""
    link_state: bytes | None = None
    """The attribute of an originated link-state NLRI."""

    @property
    def elc(self) -> bool:
        """A packet may take any of the paths, so all their egresses must be capable."""
        return all(path.offer.elc for path in self.paths)


def select(candidates: Sequence[Candidate], multipath: int) -> Selection | None:
    """Routes that differ only in the final tie-breakers share the load."""
    if len(candidates) == 1:
        reach = candidates[0].offer.gateway.reach
        return Selection(tuple(candidates), reach is Reachability.LSP) if reach else None
    tied = [candidate for candidate in candidates if candidate.offer.gateway.reach]
    if len(tied) > 1:
        tied = _least(tied, _merit)
        tied = [c for c in tied if not any(_beats_by_med(o.offer, c.offer) for o in tied)]
        tied = _least(tied, lambda offer: not offer.neighbor.external)
        distinct: dict[object, Candidate] = {}
        for candidate in sorted(tied, key=_tie_breakers):
            distinct.setdefault((candidate.offer.gateway, candidate.labels), candidate)
        tied = list(distinct.values())[:multipath]
    return Selection(tuple(tied), tied[0].offer.gateway.reach is Reachability.LSP) if tied else None


def _least(candidates: list[Candidate], key: Callable[[Offer], Any]) -> list[Candidate]:
    least = min(key(candidate.offer) for candidate in candidates)
    return [candidate for candidate in candidates if key(candidate.offer) == least]


def _merit(offer: Offer) -> tuple[int, ...]:
    attributes = offer.attributes
    preference = DEFAULT_LOCAL_PREF if attributes.local_pref is None else attributes.local_pref
    return -offer.gateway.reach, -preference, path_length(attributes.as_path), attributes.origin


def _beats_by_med(one: Offer, other: Offer) -> bool:
    lower = (one.attributes.med or 0) < (other.attributes.med or 0)
    return lower and _neighbouring_as(one) == _neighbouring_as(other)


def _neighbouring_as(offer: Offer) -> int | None:
    path = offer.attributes.as_path
    return path[0].asns[0] if path and path[0].kind == AS_SEQUENCE else None


def _tie_breakers(candidate: Candidate) -> tuple[int, ...]:
    """With those of RFC 4456 section 9."""
    attributes, neighbor = candidate.offer.attributes, candidate.offer.neighbor
    identifier = attributes.originator_id or neighbor.identifier
    return identifier, len(attributes.cluster_list), int(neighbor.config.address)


def ingress_route(selection: Selection) -> Route:
    """An unlabelled route has no pair of its own, but gets that of the LSP to its next hop."""
    paths, names, note, elc = [], [], "", True
    for offer, labels in selection.paths:
        paths.append(Over(offer.gateway.address, _stack(labels, pair=offer.elc)))
        names.append(offer.neighbor.name)
        if not offer.elc:
            elc, note = False, note or (sys.intern(f"no ELC: {offer.why_not}") if labels else "")
    return Route(tuple(paths), origin=sys.intern(" ".join(names)), note=note, elc=elc)


def transit_route(selection: Selection, prefix: Prefix) -> Route:
    """Swaps the label and leaves the ingress's pair alone.

    Where no label is left between that pair and the LSP to the next hop, it serves that LSP too.
    """
    paths = tuple(
        Over(offer.gateway.address, _stack(labels), entropy=bool(_stack(labels)) or not offer.elc)
        for offer, labels in selection.paths
    )
    return Route(paths, origin=_origin(selection), elc=selection.elc, fec=prefix)


def _stack(labels: tuple[int, ...], *, pair: bool = False) -> Stack:
    return labels[:-1] + outgoing(labels[-1], pair=pair) if labels else ()


def _origin(selection: Selection) -> str:
    return " ".join(path.offer.neighbor.name for path in selection.paths)
