"""Reads opaque LSAs from ospfd's plain output, for where its JSON lacks their bytes.

That has the SRGB, the SIDs and the E flag, but no ERLD, link MSD or host name.
"""

import re
from ipaddress import IPv4Address

from eldp.model.labels import MAX_LABEL
from eldp.model.prefix import Prefix
from eldp.signalling.ospf import lsas
from eldp.signalling.ospf.answers import HEADING, Lsa, sensible
from eldp.signalling.ospf.lsas import (
    AdjacencyFlag,
    AdjacencySid,
    ExtendedLink,
    ExtendedPrefix,
    OpaqueLsa,
    OspfError,
    PrefixFlag,
    PrefixSid,
    SidFlag,
)

Key = tuple[IPv4Address | None, IPv4Address]
"""An LSA's area and ID."""


def _pattern(text: str) -> re.Pattern[str]:
    """A space stands for any white space, # for a number and @ for an address."""
    text = text.replace(" ", r"\s*").replace("#", r"(0x[0-9a-f]{1,2}|\d{1,10})")
    return re.compile(text.replace("@", r"([\d.]+)"))


_ID = _pattern("Link State ID: @")
_RANGE = _pattern("Global Range TLV: Range Size = # SID Label = #")
_MSD = _pattern("Node Maximum Stack Depth = #")
_PREFIX = _pattern("Route Type: # Address Family: 0x0 Flags: # Address: @/#")
_PREFIX_SID = _pattern(r"Algorithm: 0 Flags: # MT-ID: 0x0 \w+: #")
_LINK = _pattern("Link Type: # Link ID: @ Link data: @")
_ADJACENCY_SID = _pattern(r"Flags: # MT-ID: 0x0 Weight: 0x[0-9a-f]+\n (?:Neighbor ID: @)? \w+: #")
_REMOTE_ADDRESS = _pattern(r"Remote Interface Address Sub-TLV: Length \d+ Address: @")


def read(text: str) -> dict[Key, str]:
    """What it says of each LSA."""
    found, parts = {}, HEADING.split(text)
    with sensible():
        for area, section in zip(parts[2::3], parts[3::3], strict=True):
            for words in section.split("LS age:"):
                if lsa_id := _ID.search(words):
                    found[IPv4Address(area) if area else None, IPv4Address(lsa_id[1])] = words
    return found


def completed(lsa: Lsa, words: str) -> Lsa:
    """With what `words` add to the start of its body."""
    known = lsa.body
    assert isinstance(known, OpaqueLsa)
    try:
        ranges = _RANGE.findall(words)
        srgb = tuple(lsas.label_range(int(first), int(size)) for size, first in ranges)
        depths = [int(depth) & 0xFF for depth in _MSD.findall(words)]
        prefixes = tuple(filter(None, map(_prefix, words.split("Extended Prefix TLV"))))
        links = tuple(filter(None, map(_link, words.split("Extended Link TLV"))))
    except (OspfError, ValueError) as error:
        return lsa._replace(body=OpaqueLsa(), fault=str(error))
    body = known._replace(srgb=srgb or known.srgb, prefixes=prefixes or known.prefixes)
    if depths and (known.msd, known.erld) == (None, None):
        body = body._replace(msd=depths[0])
    # FRR 8.4 cannot print an adjacency's label.
    return lsa._replace(body=body._replace(links=known.links or links))


def _prefix(words: str) -> ExtendedPrefix | None:
    if not (found := _PREFIX.search(words)):
        return None
    route_type, flags, address, length = found.groups()
    sids = [PrefixSid(int(n), SidFlag(int(bits, 0))) for bits, n in _PREFIX_SID.findall(words)]
    prefix = Prefix.of(IPv4Address(address), int(length))
    return ExtendedPrefix(prefix, int(route_type), PrefixFlag(int(flags, 0)), lsas.only_index(sids))


def _link(words: str) -> ExtendedLink | None:
    if not (found := _LINK.search(words)):
        return None
    sids = tuple(
        AdjacencySid(
            AdjacencyFlag(int(flags, 0)),
            int(value) & MAX_LABEL,
            IPv4Address(neighbor) if neighbor else None,
        )
        for flags, neighbor, value in _ADJACENCY_SID.findall(words)
    )
    remote = next(map(IPv4Address, _REMOTE_ADDRESS.findall(words)), None)
    link_id, data = map(IPv4Address, found.group(2, 3))
    return ExtendedLink(int(found[1], 0), link_id, data, sids, None, remote)
