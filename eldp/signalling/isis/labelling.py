"""Gives each prefix SID its FEC and its label's route, stitched to LDP where need be. Pure."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from eldp.model import labels as mpls
from eldp.model.prefix import Prefix
from eldp.model.route import MAX_PATHS, POP, Action, Path, Route, Source
from eldp.model.topology import label_in
from eldp.signalling.isis.destinations import Mapped, NextHops, Offer, mapped_sids
from eldp.signalling.isis.reachability import Attribute, SidFlag
from eldp.signalling.isis.system import System
from eldp.signalling.isis.table import Forwarding, RoutingTable, Snapshot
from eldp.steps import Steps

_EXPLICIT_NULLS = {4: mpls.IPV4_EXPLICIT_NULL, 6: mpls.IPV6_EXPLICIT_NULL}


class Labelling:
    """Fills in a table that has its destinations."""

    def __init__(self, given: Snapshot, table: RoutingTable, next_hops: NextHops) -> None:
        self._given, self._table, self._next_hops = given, table, next_hops

    def run(self, srgb: range, previous: RoutingTable) -> Steps[None]:
        given, table = self._given, self._table
        systems = (each.system for tree in table.trees.values() for each in tree.values())
        table.mapped = yield from mapped_sids(systems, given.name, given.config)
        near = (systems.get(e.node) for systems in table.systems.values() for e in given.exits)
        expected = [each and (each.srgb, each.mpls_versions) for each in near]
        table.forwarding_basis = given.exits, expected, given.config.prefer_sr
        known = previous.forwarding if table.forwarding_basis == previous.forwarding_basis else {}
        route: Route | None
        for index, prefix in (yield from self._assign_sids()).items():
            if prefix in given.own:
                route = replace(POP, origin=given.name, fec=prefix)
            elif prefix in table.redistributed and (ldp := given.ldp(prefix)):
                paths, note = tuple(_swaps(ldp)), "stitched to LDP"
                route = Route(paths, origin=ldp.origin, note=note, elc=ldp.elc, fec=prefix)
            else:
                forwarding = self._forward(prefix, index, known.get(prefix))
                table.forwarding[prefix], route = forwarding, forwarding.label
                if forwarding.fec:
                    table.fecs[prefix] = forwarding.fec
            if route and index < len(srgb):
                table.labels[srgb[index]] = route
            yield None

    def _assign_sids(self) -> Steps[dict[int, Prefix]]:
        """Where prefixes claim one index, every router picks the same (RFC 8660 section 2.5.1)."""
        indices: dict[Prefix, int | None] = {}
        for prefix, destination in self._table.destinations.items():
            indices[prefix] = destination.sid_index
            yield None
        for prefix, reach in chain(self._table.redistributed.items(), self._given.own.items()):
            indices[prefix] = reach.sid.sid_index if reach.sid else indices.get(prefix)
            yield None

        def rank(prefix: Prefix) -> tuple[bool, int, int, Prefix]:
            return indices[prefix] is None, prefix.version, prefix.length, prefix

        winners: dict[int, Prefix] = {}
        losers = []
        for prefix, index in indices.items():
            if index is None and prefix in self._table.mapped:
                index = self._table.mapped[prefix].sid_index
            if index is not None and (rival := winners.setdefault(index, prefix)) != prefix:
                winners[index], loser = sorted((rival, prefix), key=rank)
                losers.append((loser, index))
            yield None
        for loser, index in losers:
            self._table.conflicts[loser] = winners[index]
            yield None
        return winners

    def _forward(self, prefix: Prefix, index: int, known: Forwarding | None) -> Forwarding:
        given, destination = self._given, self._table.destinations[prefix]
        mapped = self._table.mapped.get(prefix)
        if mapped and destination.sid_index is not None:
            mapped = None
        if known and not known.without_sr and known[:3] == (destination, index, mapped):
            return known
        ends = [
            offer
            for offer in destination.nearest
            if mapped or (offer.reach.sid and offer.reach.sid.sid_index == index)
        ]
        systems, incapable = self._table.systems[destination.level], destination.incapable
        pushes, swaps, stitched, without_sr = [], [], [], []
        for first, path in zip(*self._next_hops.towards(ends), strict=True):
            label = outgoing_label(systems[first.node], prefix, index, ends, mapped)
            if label is None:  # the next hop has no segment routing, but may have LDP (RFC 8661)
                without_sr.append(systems[first.node])
                by_ldp = _swaps(given.ldp(prefix) or Route())
                stitched += [each for each in by_ldp if each.next_hop == path.next_hop]
                continue
            swaps.append(Path(path.via, path.dev, mpls.outgoing(label)))
            pushes.append(Path(path.via, path.dev, mpls.outgoing(label, pair=not incapable)))
        origin = ", ".join(sorted({offer.system.name for offer in ends})[:4])
        fec = route = None
        if pushes:
            note = _why_no_pair(incapable, mapped) if incapable else ""
            rival = Source.LDP if given.config.prefer_sr else None
            fec = Route(tuple(pushes), origin=origin, note=note, elc=not incapable, outranks=rival)
        if swaps or stitched:
            paths, note = (*swaps, *stitched)[:MAX_PATHS], "stitched to LDP" if stitched else ""
            route = Route(paths, origin=origin, note=note, elc=not incapable, fec=prefix)
        elif prefix not in given.held:  # RFC 8660 section 2.10.1
            note = f"{without_sr[0].name} has no label for {prefix}, so only IP goes on"
            route = Route(action=Action.POP_TO_IP, origin=origin, note=note)
        return Forwarding(destination, index, mapped, fec, route, tuple(without_sr))


def _swaps(ldp: Route) -> Iterator[Path]:
    """LDP's paths without their pairs: a transit router passes on the pair that came."""
    for path in ldp.paths:
        if isinstance(path, Path):
            yield replace(path, labels=mpls.without_pairs(path.labels))


def outgoing_label(
    neighbor: System, prefix: Prefix, index: int, ends: list[Offer], mapped: Mapped | None
) -> int | None:
    """The label that a neighbour expects for a SID (RFC 8667 sections 2.1.1.3 and 2.4.4.2)."""
    reach = next((offer.reach for offer in ends if offer.system is neighbor), None)
    if reach and mapped:
        relayed = reach.has(Attribute.EXTERNAL) or reach.has(Attribute.READVERTISED)
        if mapped.attached if reach.attributes is None else not relayed:
            return mpls.IMPLICIT_NULL
    elif reach and reach.sid:
        if SidFlag.NO_PHP not in reach.sid.flags:
            return mpls.IMPLICIT_NULL
        if SidFlag.EXPLICIT_NULL in reach.sid.flags:
            return _EXPLICIT_NULLS[prefix.version]
    if prefix.version not in neighbor.mpls_versions:
        return None
    return label_in(neighbor.srgb, index)


def _why_no_pair(incapable: System, mapped: Mapped | None) -> str:
    why = f"no EL: {incapable.name} advertises the prefix without the E flag"
    return f"{why}, and the mapping server {mapped.server} grants no ELC" if mapped else why
