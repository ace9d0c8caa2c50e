"""What one neighbour is told of a selected route, and with it, of ELC (RFC 6790 section 5.2)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from eldp.config.bgp import BgpConfig
from eldp.model.labels import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from eldp.model.prefix import Address
from eldp.signalling.bgp import nlri
from eldp.signalling.bgp.as_path import prepended
from eldp.signalling.bgp.attributes import (
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    Attributes,
    Characteristics,
)
from eldp.signalling.bgp.decision import DEFAULT_LOCAL_PREF, Selection
from eldp.signalling.bgp.messages import Family
from eldp.signalling.bgp.neighbor import Advert, Neighbor, Offer, Peering
from eldp.signalling.bgp.nlri import Key, Labels
from eldp.signalling.bgp.update import Announcement, encode_withdrawals, room_for_nlri


def may_pass(offer: Offer, to: Neighbor) -> bool:
    """Split horizon, route reflection (RFC 4456) and the well-known communities (RFC 1997)."""
    source, communities = offer.neighbor, offer.attributes.communities
    if to is source or to.config.advertise != "all" or NO_ADVERTISE in communities:
        return False
    if to.external:
        return NO_EXPORT not in communities and NO_EXPORT_SUBCONFED not in communities
    return source.external or source.config.reflector_client or to.config.reflector_client


def needs_label(offer: Offer, family: Family, to: Neighbor) -> bool:
    swaps = to.changes_next_hop and not to.config.terminate
    return swaps and family in to.families and may_pass(offer, to)


class Exporter:
    """Serves one batch of one family, whose routes mostly share their attributes."""

    def __init__(
        self, config: BgpConfig, to: Neighbor, peering: Peering, family: Family, capable: bool
    ) -> None:
        self._config, self._to, self._peering, self._family = config, to, peering, family
        self._capable = capable
        """Whether this router can process entropy labels."""
        self._self = _own_next_hop((*to.config.next_hop, *peering.own_addresses), family, to)
        self._attributes: dict[object, tuple[Attributes, int]] = {}

    def updates(self, keys: Iterable[Key], table: Mapping[Key, Selection]) -> Iterator[bytes]:
        """Those that bring what the neighbour was sent for `keys` into line with `table`."""
        peering, family = self._peering, self._family
        sent, repeat = peering.sent[family], family in peering.repeat
        groups: dict[tuple[Address, Attributes], dict[Key, Labels]] = defaultdict(dict)
        withdrawn = []
        for key in keys:
            advert = self._advert(key, table[key]) if key in table else None
            if advert and (repeat or advert != sent.get(key)):
                sent[key] = advert
                groups[advert.next_hop, advert.attributes][key] = advert.labels
            elif not advert and key in sent:
                del sent[key]
                withdrawn.append(key)
        if not peering.pending[family]:
            peering.repeat.discard(family)
        yield from encode_withdrawals(family, withdrawn)
        for (next_hop, attributes), routes in groups.items():
            yield from Announcement(family, next_hop, attributes, routes).encode(peering.dialect)

    def _advert(self, key: Key, selection: Selection) -> Advert | None:
        """None if the neighbour is not to have the route."""
        if (way := self._way(selection)) is None:
            return None
        next_hop, labels, elc = way
        offer = selection.paths[0].offer if selection.paths else None
        shared = offer, selection.link_state, elc
        if shared not in self._attributes:
            attributes = self._rewrite(offer, selection.link_state, next_hop, elc)
            self._attributes[shared] = attributes, room_for_nlri(attributes, self._peering.dialect)
        attributes, room = self._attributes[shared]
        size = len(nlri.encode_nlri(key, labels))
        if size > room and offer and self._family is Family.LINK_STATE:  # RFC 9552 section 5.3
            attributes = replace(attributes, link_state=None)
            room = room_for_nlri(attributes, self._peering.dialect)
        return Advert(next_hop, attributes, labels) if size <= room else None

    def _way(self, selection: Selection) -> tuple[Address, Labels, bool] | None:
        """The next hop, the labels and the ELC to advertise."""
        to, own = self._to, self._self
        if not selection.paths:  # A1 and A2
            return self._ending_at(own) if own and to.config.advertise != "none" else None
        offer, labels = selection.paths[0]
        if not may_pass(offer, to):
            return None
        if not to.changes_next_hop:  # B1
            most = 1
            if self._family in self._peering.dialect.multiple_labels:
                most = dict(self._peering.theirs.label_counts)[self._family]
            usable = len(labels) <= most and offer.gateway.address != to.config.address
            return (offer.gateway.address, labels, offer.elc) if usable else None
        if own is None or not (selection.forwards or self._family is Family.LINK_STATE):
            return None
        if to.config.terminate or not self._family.labelled:  # C1 and C2
            return self._ending_at(own)
        return (own, (selection.label,), selection.elc) if selection.label else None  # B2

    def _ending_at(self, own: Address) -> tuple[Address, Labels, bool]:
        """For a route whose packets this router looks up by their IP address."""
        if not self._family.labelled:
            return own, (), False
        null = IMPLICIT_NULL
        if self._family.afi == 2 and (self._config.explicit_null or own.version == 4):
            null = IPV6_EXPLICIT_NULL  # an IPv4 LSP's last hop need not know IPv6 (RFC 4798)
        elif self._config.explicit_null:
            null = IPV4_EXPLICIT_NULL
        return own, (null,), self._capable

    def _rewrite(
        self, offer: Offer | None, link_state: bytes | None, next_hop: Address, elc: bool
    ) -> Attributes:
        to, config = self._to, self._config
        attributes = offer.attributes if offer else Attributes(link_state=link_state)
        if offer is None or to.changes_next_hop:  # what the old next hop could do counts no more
            claim = Characteristics.with_elc(self._family, next_hop) if elc else None
            attributes = replace(attributes, characteristics=claim)
        attributes = replace(attributes, legacy_elc=elc and to.config.legacy_elc)
        if to.external:
            path = prepended(config.asn, attributes.as_path)
            return replace(
                attributes,
                as_path=path,
                med=None,
                local_pref=None,
                originator_id=None,
                cluster_list=(),
            )
        if attributes.local_pref is None:
            attributes = replace(attributes, local_pref=DEFAULT_LOCAL_PREF)
        if offer and not offer.neighbor.external:
            attributes = replace(
                attributes,
                originator_id=attributes.originator_id or offer.neighbor.identifier,
                cluster_list=(int(config.cluster_id), *attributes.cluster_list),
            )
        return attributes


def _own_next_hop(addresses: tuple[Address, ...], family: Family, to: Neighbor) -> Address | None:
    """An IPv4 address can stand in for an IPv6 one, but not the reverse."""
    versions = {1: (4,), 2: (6, 4)}.get(family.afi, (to.config.address.version,))
    return next((a for version in versions for a in addresses if a.version == version), None)
